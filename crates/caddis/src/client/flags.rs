//! The flags that `pub` and `sub` share.

use std::path::PathBuf;

use caddis_broker::internal::{RemoteTls, read_secret};
use caddis_codec::{QoS, Version};
use clap::Args;
use percent_encoding::percent_decode_str;

use super::{Endpoint, Login, parse_url};
use crate::arguments::MqttVersion;
use crate::failure::Failure;
use crate::settings::{path_variable, text_variable, untrimmed_variable};

const DEFAULT_URL: &str = "mqtt://localhost:1883";

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Connection {
    /// The broker, with mqtt, mqtts, ws, wss or unix [env: MQTT_URL] [default: mqtt://localhost:1883]
    #[arg(long)]
    url: Option<String>,
    /// The user name [env: MQTT_USERNAME]
    #[arg(short, long, value_name = "NAME", alias = "username")]
    user: Option<String>,
    /// The password, which other users of this machine may then see [env: MQTT_PASSWORD]
    #[arg(short = 'P', long, allow_hyphen_values = true)]
    password: Option<String>,
    /// Holds the password, on one line
    #[arg(long, value_name = "FILE", conflicts_with = "password")]
    password_file: Option<PathBuf>,
    /// The client id [default: a random one]
    #[arg(short = 'i', long, value_name = "ID")]
    client_id: Option<String>,
    /// The version to speak [default: 5.0, or else 3.1.1]
    #[arg(long, value_name = "VERSION")]
    mqtt: Option<MqttVersion>,
    /// The authorities to trust [env: MQTT_CA_FILE] [default: the built-in public ones]
    #[arg(long, value_name = "FILE", alias = "cafile")]
    ca: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Accept a broker's certificate in an older form, as old openssl recipes made them
    #[arg(long)]
    legacy_certs: bool,
    /// Accept one with SHA-1 or 1024-bit RSA
    #[arg(long)]
    weak_certs: bool,
    /// Check who issued it, but not that it names the host
    #[arg(long)]
    no_verify_name: bool,
}

impl Connection {
    pub(super) fn endpoint(&self, session_expiry: Option<u32>) -> Result<Endpoint, Failure> {
        let (source, url) = match &self.url {
            Some(url) => ("--url", url.clone()),
            None => ("MQTT_URL", text_variable("MQTT_URL")?.unwrap_or(DEFAULT_URL.to_owned())),
        };
        let (url, in_url) = split_login(&url);
        let remote = parse_url(source, &url)?;
        let from_file = self.password_file.as_deref().map(read_secret).transpose()?;
        let password = self.password.clone().or(from_file).or(in_url.password);
        let login = Login {
            user: self.user.clone().or(in_url.user).or(untrimmed_variable("MQTT_USERNAME")?),
            password: password.or(untrimmed_variable("MQTT_PASSWORD")?),
            client_id: self.client_id.clone(),
            version: self.mqtt.map(Version::from),
            session_expiry,
        };
        let ca = self.ca.clone().or(path_variable("MQTT_CA_FILE").filter(|_| remote.has_tls()));
        let tls = RemoteTls {
            ca: ca.as_deref(),
            identity: self.cert.as_deref().zip(self.key.as_deref()),
            legacy_certs: self.legacy_certs,
            weak_certs: self.weak_certs,
            any_name: self.no_verify_name,
        };
        Endpoint::new(remote, tls, login, "--")
    }
}

/// Takes `USER:PASSWORD@` out of a URL.
fn split_login(url: &str) -> (String, Login) {
    let parts = url.split_once("://").and_then(|(scheme, rest)| {
        let at = rest.split(['/', '?']).next()?.rfind('@')?;
        Some((format!("{scheme}://{}", &rest[at + 1..]), &rest[..at]))
    });
    let Some((url, login)) = parts else { return (url.to_owned(), Login::default()) };
    let mut both = login.splitn(2, ':').map(|it| percent_decode_str(it).decode_utf8_lossy().into());
    (url, Login { user: both.next(), password: both.next(), ..Login::default() })
}

pub(super) fn parse_qos(text: &str) -> Result<QoS, &'static str> {
    text.parse().ok().and_then(QoS::from_u8).ok_or("it must be 0, 1 or 2")
}
