//! Flags, variables and the file, merged in that order of precedence.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use caddis_broker::Config;
use caddis_broker::config::{Cluster, Listener, LogLevel, SyncMode, User};
use clap::Args;

use crate::failure::Failure;

/// The variables that are no key of the file.
const VARIABLES: [&str; 13] = [
    "CADDIS_CONFIG",
    "CADDIS_LISTEN",
    "CADDIS_DATA_DIR",
    "CADDIS_CLUSTER",
    "CADDIS_ADMIN",
    "CADDIS_ALLOW_ANONYMOUS",
    "CADDIS_USERNAME",
    "CADDIS_PASSWORD",
    "CADDIS_PASSWORD_FILE",
    "CADDIS_ADMIN_URL",
    "CADDIS_ADMIN_TOKEN",
    "CADDIS_FROM_PASSWORD",
    "CADDIS_TO_PASSWORD",
];
const USUAL_FILE: &str = "caddis.toml";

#[derive(Args, Clone)]
pub(crate) struct Settings {
    /// Read settings from this TOML file [env: CADDIS_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Listen here and not where the file says, such as `mqtt://0.0.0.0:1883`. May be repeated [env: CADDIS_LISTEN]
    #[arg(long, value_name = "URL")]
    listen: Vec<Listener>,
    /// Listen on this port of the loopback addresses, as `--listen mqtt://localhost:PORT` does. May be repeated
    #[arg(short, long)]
    port: Vec<u16>,
    /// Keep sessions and retained messages in this directory [env: CADDIS_DATA_DIR]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Be a node of the cluster on these NATS servers, such as `nats://a,nats://b,nats://c` [env: CADDIS_CLUSTER]
    #[arg(long, value_name = "URLS")]
    cluster: Option<String>,
    /// This node's name in its cluster. The default is the host name
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// Serve the HTTP API here, such as `127.0.0.1:8080` [env: CADDIS_ADMIN]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// Let in clients that do not authenticate, on every listener [env: CADDIS_ALLOW_ANONYMOUS]
    #[arg(long)]
    allow_anonymous: bool,
    /// Log routine detail too, as log.level = "debug" does
    #[arg(short, long)]
    verbose: bool,
}

impl Settings {
    /// The settings on top of `defaults`, with the login that the environment gives.
    pub(crate) fn load(&self, defaults: Config) -> Result<Config, Failure> {
        let mut config = self.load_without_secrets(defaults)?;
        config.users.extend(user_from_environment()?);
        Ok(config)
    }

    pub(crate) fn load_without_secrets(&self, defaults: Config) -> Result<Config, Failure> {
        let mut config = from_file_and_variables(self.config.clone(), defaults)?;
        if !self.listen.is_empty() || !self.port.is_empty() {
            config.listeners.clone_from(&self.listen);
            for port in &self.port {
                config.listeners.push(format!("mqtt://localhost:{port}").parse()?);
            }
        } else if let Some(listeners) = variable("CADDIS_LISTEN", parse_listeners)? {
            config.listeners = listeners;
        }
        if let Some(directory) = self.data_dir.clone().or_else(|| path_variable("CADDIS_DATA_DIR"))
        {
            config.storage.dir = Some(directory);
        }
        apply_cluster(self.cluster.as_deref(), &mut config)?;
        config.cluster.node = self.node.clone().or(config.cluster.node);
        if let Some(address) = self.admin.clone().or(text_variable("CADDIS_ADMIN")?) {
            config.admin.listen = Some(address);
        }
        if self.allow_anonymous {
            config.auth.allow_anonymous = true;
        } else if let Some(allowed) = variable("CADDIS_ALLOW_ANONYMOUS", parse_switch)? {
            config.auth.allow_anonymous = allowed;
        }
        if self.verbose {
            config.log.level = LogLevel::Debug;
        }
        Ok(config)
    }

    /// What looks like a setting and has no effect.
    pub(crate) fn doubts(&self, config: &Config) -> Vec<String> {
        let text = |text: OsString| text.to_string_lossy().into_owned();
        let variables = env::vars_os().map(|(name, value)| (text(name), text(value)));
        let mut doubts = Config::doubt_variables(variables, &VARIABLES);
        if self.config.is_none()
            && path_variable("CADDIS_CONFIG").is_none()
            && Path::new(USUAL_FILE).is_file()
        {
            doubts.push(format!(
                "the {USUAL_FILE} in this directory is not read; to use it, give --config {USUAL_FILE}"
            ));
        }
        let has = |name| config.storage.dir.as_ref().is_some_and(|dir| dir.join(name).exists());
        if has("mosquitto.db") && !has("caddis.redb") {
            doubts.push(
                "the mosquitto.db in the data directory is not read; `caddis import mosquitto-db` moves it in, \
                 as long as there is no caddis.redb"
                    .to_owned(),
            );
        }
        let is_node = !config.cluster.nats.is_empty();
        let of_cluster = [
            (
                is_node && has("caddis.redb"),
                "the caddis.redb in the data directory is a single broker's, and is not read; `caddis cluster import` moves it in",
            ),
            (
                is_node && config.storage.sync != SyncMode::Always,
                "storage.sync has no effect in a cluster, where every acknowledgement waits for NATS",
            ),
            (
                !is_node && has("cluster"),
                "the data directory has a cluster's cache, which is not read, since --cluster is not given",
            ),
            (
                !is_node && config.cluster != Cluster::default(),
                "this is a single broker, since neither --cluster nor cluster.nats names a NATS server",
            ),
        ];
        doubts.extend(
            of_cluster.into_iter().filter(|(holds, _)| *holds).map(|(_, words)| words.to_owned()),
        );
        doubts
    }
}

pub(crate) fn apply_cluster(flag: Option<&str>, config: &mut Config) -> Result<(), Failure> {
    let (place, urls) = match flag {
        Some(urls) => ("--cluster", Some(urls.to_owned())),
        None => ("CADDIS_CLUSTER", text_variable("CADDIS_CLUSTER")?),
    };
    let outcome = urls.map_or(Ok(()), |urls| config.cluster.set_servers(&urls));
    outcome.map_err(|problem| Failure::Usage(format!("{place} {problem}")))
}

pub(crate) fn from_file_and_variables(
    file: Option<PathBuf>,
    mut config: Config,
) -> Result<Config, Failure> {
    if let Some(path) = file.or_else(|| path_variable("CADDIS_CONFIG")) {
        config.apply_file(path)?;
    }
    config.apply_env(env::vars_os())?;
    Ok(config)
}

pub(crate) fn has_login() -> bool {
    path_variable("CADDIS_USERNAME").is_some()
}

/// Spaces may be part of a name or password.
pub(crate) fn untrimmed_variable(name: &str) -> Result<Option<String>, Failure> {
    let value = env::var_os(name).filter(|value| !value.is_empty()).map(OsString::into_string);
    value.transpose().map_err(|_| Failure::Usage(format!("{name}: is not UTF-8")))
}

fn user_from_environment() -> Result<Option<User>, Failure> {
    let problem = match (
        untrimmed_variable("CADDIS_USERNAME")?,
        untrimmed_variable("CADDIS_PASSWORD")?,
        path_variable("CADDIS_PASSWORD_FILE"),
    ) {
        (None, None, None) => return Ok(None),
        (Some(name), Some(password), None) => return Ok(Some(User::new(name, password))),
        (Some(name), None, Some(path)) => match User::with_password_file(name, path) {
            Ok(user) => return Ok(Some(user)),
            Err(error) => format!("CADDIS_PASSWORD_FILE: {error}"),
        },
        (None, ..) => "a password is set, so CADDIS_USERNAME must be too".to_owned(),
        (Some(_), None, None) => {
            "CADDIS_USERNAME is set, so CADDIS_PASSWORD or CADDIS_PASSWORD_FILE must be too"
                .to_owned()
        }
        (Some(_), Some(_), Some(_)) => {
            "set CADDIS_PASSWORD or CADDIS_PASSWORD_FILE, not both".to_owned()
        }
    };
    Err(Failure::Usage(problem))
}

pub(crate) fn path_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from)
}

pub(crate) fn text_variable(name: &str) -> Result<Option<String>, Failure> {
    variable(name, |text| Ok(text.to_owned()))
}

/// An empty variable counts as unset, since that is how Compose passes one that has no value.
fn variable<T>(
    name: &str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Option<T>, Failure> {
    let value = env::var_os(name).unwrap_or_default();
    let outcome = match value.to_str().map(str::trim) {
        Some("") => Ok(None),
        Some(text) => parse(text).map(Some),
        None => Err("is not UTF-8".to_owned()),
    };
    outcome.map_err(|problem| Failure::Usage(format!("{name}: {problem}")))
}

fn parse_listeners(text: &str) -> Result<Vec<Listener>, String> {
    let urls = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|url| !url.is_empty());
    let listeners: Vec<Listener> =
        urls.map(str::parse).collect::<Result<_, _>>().map_err(|error| format!("{error}"))?;
    if listeners.is_empty() { Err("holds no URL".to_owned()) } else { Ok(listeners) }
}

fn parse_switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("must be true or false, not {text:?}")),
    }
}
