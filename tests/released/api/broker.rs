//! `caddis-broker`, but for its settings.

use std::future::Ready;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::Pin;

use bytes::Bytes;
use caddis_broker::*;

use super::programs::Riddle;
use super::*;

const _: fn(caddis_broker::Properties) -> caddis_codec::Properties = |same| same;
const _: fn(caddis_broker::Property) -> caddis_codec::Property = |same| same;
const _: fn(caddis_broker::QoS) -> caddis_codec::QoS = |same| same;
const _: fn(caddis_broker::ReasonCode) -> caddis_codec::ReasonCode = |same| same;
const _: fn(Config) -> caddis_broker::config::Config = |same| same;
const _: fn(ConfigError) -> caddis_broker::config::ConfigError = |same| same;
const _: fn(AuthFuture) -> Pin<Box<dyn Future<Output = AuthStep> + Send>> = |same| same;

const _: fn(&Riddle) -> &str = AuthMethod::name;
const _: fn(&Riddle, AuthRequest) -> AuthFuture = AuthMethod::start;
implements!(Box<dyn AuthMethod>: Send + Sync + 'static);
const _: fn(Builder, Riddle) -> Builder = Builder::auth_method;
const _: fn(&'static str, fn(Bytes) -> Ready<AuthStep>) -> AuthStep = AuthStep::challenge;

fields! {
    AuthRequest;
    client_id: String,
    username: Option<String>,
    address: Option<SocketAddr>,
    data: Bytes,
    is_reauthentication: bool,
}
implements!(AuthRequest: Inert + Clone + Debug);

const _: fn() -> AuthStep = AuthStep::accept;
const _: fn(&'static str) -> AuthStep = AuthStep::accept_with;
const _: fn(AuthStep, &str) -> AuthStep = AuthStep::with_user;
const _: fn(&'static str) -> AuthStep = AuthStep::refuse;
implements!(AuthStep: Send + Unpin + Debug);

const _: fn(Config) = |config| gives::<Result<Broker, StartError>>(Broker::start(config));
const _: fn(Config) -> Builder = Broker::builder;
const _: fn(&Broker) -> &[SocketAddr] = Broker::addresses;
const _: fn(&Broker) -> Vec<String> = Broker::urls;
const _: fn(&Broker) -> Option<SocketAddr> = Broker::admin_address;
const _: fn(&Broker, Message) =
    |it, message| gives::<Result<(), RequestError>>(Broker::publish(it, message));
const _: fn(&Broker, &str) =
    |it, filter| gives::<Result<Subscription, RequestError>>(Broker::subscribe(it, filter));
const _: fn(&Broker, Config) =
    |it, config| gives::<Result<(), ConfigError>>(Broker::reload(it, config));
const _: fn(Broker) = |it| gives::<()>(Broker::shutdown(it));
implements!(Broker: Shared + Debug);

const _: fn(&Builder) = |it| gives::<Result<(), StartError>>(Builder::check(it));
const _: fn(Builder) = |it| gives::<Result<Broker, StartError>>(Builder::start(it));
implements!(Builder: Shared + Debug);

const _: fn(&RequestError) -> ReasonCode = RequestError::reason_code;
implements!(RequestError: Data + std::error::Error + Display);

const _: fn(ConfigError) -> StartError = StartError::Config;
const _: fn(StartError) -> Option<(String, io::Error)> = |failure| match failure {
    StartError::Listen { url, error, .. } => Some((url, error)),
    _ => None,
};
const _: fn(StartError) -> Option<(PathBuf, String)> = |failure| match failure {
    StartError::Storage { path, problem, .. } => Some((path, problem)),
    _ => None,
};
implements!(StartError: Shared + Debug + std::error::Error + Display + From<ConfigError>);

const _: fn(&mut Subscription) = |it| gives::<Option<Message>>(Subscription::recv(it));
implements!(Subscription: Inert + Debug);

fields! { Message; topic: String, payload: Bytes, qos: QoS, retain: bool, properties: Properties }
const _: fn(&'static str, &'static str) -> Message = Message::new;
const _: fn(Message, QoS) -> Message = Message::with_qos;
const _: fn(Message, bool) -> Message = Message::with_retain;
const _: fn(Message, Properties) -> Message = Message::with_properties;
implements!(Message: Data);
