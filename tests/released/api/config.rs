//! `caddis_broker::config`.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use caddis_broker::config::*;
use caddis_codec::{QoS, Version};

use super::*;

fields! {
    Auth;
    allow_anonymous: bool,
    password_file: Option<PathBuf>,
    acl_file: Option<PathBuf>,
    device_key_file: Option<PathBuf>,
    protect_sessions: bool,
}
implements!(Auth: Data + Default);

fields! {
    Callback;
    url: Option<String>,
    timeout: Duration,
    token_file: Option<PathBuf>,
    ca: Option<PathBuf>,
}
implements!(Callback: Data + Default);

fields! {
    Jwt;
    secret_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    issuer: Option<String>,
    audience: Option<String>,
    user_claim: String,
}
implements!(Jwt: Data + Default);

fields! {
    Rule;
    user: Option<String>,
    anonymous: bool,
    read: Vec<String>,
    write: Vec<String>,
    readwrite: Vec<String>,
    deny: Vec<String>,
}
implements!(Rule: Data + Default);

const _: fn(&'static str, &'static str) -> User = User::new;
const _: fn(&'static str, &'static str) -> Result<User, ConfigError> = User::with_password_file;
implements!(User: Data + Default);

fields! {
    Bridge;
    name: String,
    url: String,
    fallback_urls: Vec<String>,
    mqtt: Version,
    try_private: bool,
    client_id: Option<String>,
    username: Option<String>,
    password_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    keepalive: Duration,
    clean_start: bool,
    max_inflight: Option<u16>,
    max_packet_size: Option<usize>,
    reconnect_min: Duration,
    reconnect_max: Duration,
    remote_state_topic: Option<String>,
    topics: Vec<BridgeTopic>,
}
const _: fn(&mut Bridge, &'static str) = Bridge::set_password;
implements!(Bridge: Data + Default);

fields! {
    BridgeTopic;
    filter: String,
    direction: Direction,
    qos: QoS,
    local_prefix: String,
    remote_prefix: String,
}
implements!(BridgeTopic: Data + Default);

const _: &[Direction] = &[Direction::In, Direction::Out, Direction::Both];
implements!(Direction: Data + Copy);

implements!(ConfigError: Data + Display + std::error::Error);

fields! {
    Listener;
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    client_ca: Option<PathBuf>,
    crl: Option<PathBuf>,
    require_client_cert: bool,
    cert_as_user: bool,
    origins: Vec<String>,
    proxies: Vec<String>,
    allow_anonymous: Option<bool>,
}
const _: fn(&Listener) -> Scheme = Listener::scheme;
const _: fn(&Listener) -> &str = Listener::host;
const _: fn(&Listener) -> u16 = Listener::port;
const _: fn(&Listener) -> Option<&Path> = Listener::path;
implements!(Listener: Data + Default + FromStr<Err = ConfigError> + Display);

const _: &[Scheme] = &[Scheme::Mqtt, Scheme::Mqtts, Scheme::Ws, Scheme::Wss, Scheme::Unix];
const _: fn(Scheme) -> &'static str = Scheme::name;
const _: fn(Scheme) -> bool = Scheme::has_tls;
const _: fn(Scheme) -> bool = Scheme::has_websocket;
implements!(Scheme: Data + Copy);

fields! { Admin; listen: Option<String>, token_file: Option<PathBuf>, allowed_hosts: Vec<String> }
implements!(Admin: Data + Default);

fields! {
    Limits;
    max_packet_size: usize,
    max_connect_size: usize,
    connect_timeout: Duration,
    receive_maximum: u16,
    max_inflight: u16,
    max_topic_levels: usize,
    max_topic_aliases: u16,
    max_subscriptions: usize,
    memory_budget: usize,
    max_connections: usize,
    max_connections_per_address: usize,
    max_handshakes: usize,
    max_handshakes_per_address: usize,
    max_failed_logins: u32,
    max_message_rate: Option<u32>,
    max_byte_rate: Option<usize>,
    max_sessions: usize,
    max_retained_messages: usize,
    max_retained_size: usize,
}
implements!(Limits: Data + Default);

fields! { Log; level: LogLevel, format: LogFormat }
implements!(Log: Data + Default);

const _: &[LogFormat] = &[LogFormat::Text, LogFormat::Json];
implements!(LogFormat: Data + Copy);

const _: &[LogLevel] = &[
    LogLevel::Off,
    LogLevel::Error,
    LogLevel::Warn,
    LogLevel::Info,
    LogLevel::Debug,
    LogLevel::Trace,
];
no_other_variants!(LogLevel, [Off, Error, Warn, Info, Debug, Trace]);
implements!(LogLevel: Data + Copy);

fields! {
    Mqtt;
    max_qos: QoS,
    retain: bool,
    wildcard_subscriptions: bool,
    subscription_identifiers: bool,
    shared_subscriptions: bool,
    max_keepalive: Option<Duration>,
    response_prefix: String,
    sys_interval: Duration,
    refused_filters: Vec<String>,
}
implements!(Mqtt: Data + Default);

const _: &[OnDamage] = &[OnDamage::Stop, OnDamage::SetAside];
implements!(OnDamage: Data + Copy);

fields! { Queue; max_memory: usize, max_disk: usize, when_full: WhenFull, stall_timeout: Duration }
implements!(Queue: Data + Default);

fields! { Redirect; server: Option<String>, permanent: bool }
implements!(Redirect: Data + Default);

fields! { Runtime; workers: Option<usize> }
implements!(Runtime: Data + Default);

fields! { Storage; dir: Option<PathBuf>, sync: SyncMode, on_damage: OnDamage }
implements!(Storage: Data + Default);

const _: fn(Duration) -> SyncMode = SyncMode::Every;
const _: &[SyncMode] = &[SyncMode::Always];
implements!(SyncMode: Data + Copy);

const _: &[WhenFull] = &[WhenFull::Wait, WhenFull::Refuse, WhenFull::DropOldest];
implements!(WhenFull: Data + Copy);

fields! {
    Config;
    listeners: Vec<Listener>,
    users: Vec<User>,
    rules: Vec<Rule>,
    bridges: Vec<Bridge>,
    auth: Auth,
    jwt: Jwt,
    callback: Callback,
    limits: Limits,
    queue: Queue,
    storage: Storage,
    mqtt: Mqtt,
    redirect: Redirect,
    admin: Admin,
    runtime: Runtime,
    log: Log,
}
const _: fn(&'static str) -> Result<Config, ConfigError> = Config::from_file;
const _: fn(&mut Config, &'static str) -> Result<(), ConfigError> = Config::apply_file;
const _: fn(&str) -> Result<Config, ConfigError> = Config::from_toml;
const _: fn(&Config) -> String = Config::to_toml;
implements!(Config: Data + Default);
const _: fn(&mut Config, std::env::VarsOs) -> Result<(), ConfigError> = Config::apply_env;
const _: fn(&mut Config, [(&'static str, String); 1]) -> Result<(), ConfigError> =
    Config::apply_env;
