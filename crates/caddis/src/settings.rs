//! Flags, variables and the file, merged in that order of precedence.

use std::env;
use std::path::PathBuf;

use caddis_broker::Config;
use caddis_broker::config::Listener;
use clap::Args;

use crate::failure::Failure;

#[derive(Args)]
pub(crate) struct Settings {
    /// Read settings from this TOML file [env: CADDIS_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Listen here and not where the file says, such as `mqtt://0.0.0.0:1883`. May be repeated [env: CADDIS_LISTEN]
    #[arg(long, value_name = "URL")]
    listen: Vec<Listener>,
    /// Let in clients that do not authenticate, on every listener [env: CADDIS_ALLOW_ANONYMOUS]
    #[arg(long)]
    allow_anonymous: bool,
}

impl Settings {
    pub(crate) fn load(&self) -> Result<Config, Failure> {
        let from_variable =
            || env::var_os("CADDIS_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
        let mut config = match self.config.clone().or_else(from_variable) {
            Some(path) => Config::from_file(path)?,
            None => Config::default(),
        };
        config.apply_env(env::vars_os())?;

        if !self.listen.is_empty() {
            config.listeners.clone_from(&self.listen);
        } else if let Some(listeners) = variable("CADDIS_LISTEN", parse_listeners)? {
            config.listeners = listeners;
        }
        if self.allow_anonymous {
            config.auth.allow_anonymous = true;
        } else if let Some(allowed) = variable("CADDIS_ALLOW_ANONYMOUS", parse_switch)? {
            config.auth.allow_anonymous = allowed;
        }
        Ok(config)
    }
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
