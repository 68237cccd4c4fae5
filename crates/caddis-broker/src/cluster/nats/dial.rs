//! Connecting to one NATS server, with the login and TLS of the settings.

use std::error::Error;
use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_nats::{AuthError, Client, ConnectError, ConnectErrorKind, ConnectOptions, Event};
use tokio_rustls::rustls;
use tokio_util::sync::CancellationToken;

use crate::config::{Cluster, ConfigError, NatsUrl, text};
use crate::pki::{ClientOptions, client_settings, fault_of};

/// The third ping that finds two unanswered ends the connection.
const PING_INTERVAL: Duration = Duration::from_millis(600);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const QUEUED_COMMANDS: usize = 256;
const OLDEST_VERSION: (i64, i64) = (2, 10);
const SMALLEST_PAYLOAD: usize = 32 * 1024;

pub(super) struct Failure {
    pub(super) words: String,
    /// The server is there, and waiting will not help.
    pub(super) is_refusal: bool,
}

/// What a connection tells of itself.
#[derive(Default)]
pub(super) struct Signals {
    /// Its client is then of no more use.
    pub(super) lost: CancellationToken,
    /// The first thing that the server's permissions did not allow.
    pub(super) denial: OnceLock<String>,
}

impl Signals {
    fn note(&self, event: Event) {
        match event {
            Event::Disconnected | Event::Closed | Event::LameDuckMode => self.lost.cancel(),
            Event::ServerError(error) => {
                let words = error.to_string().replace(char::is_control, " ");
                let words = words.trim_start_matches("nats: ");
                if words.to_ascii_lowercase().starts_with("permissions violation") {
                    let _ = self.denial.set(words.to_owned());
                }
                log_complaint(words);
            }
            _ => {}
        }
    }
}

/// The files are read at each connection, so that renewed ones need no restart.
pub(crate) fn options(settings: &Cluster, url: &NatsUrl) -> Result<ConnectOptions, ConfigError> {
    let secret = |path: &Path| text::read_secret(path).map(|line| line.trim().to_owned());
    let Cluster { user, password_file, token_file, credentials_file, ca, cert, key, .. } = settings;
    let options = match (user.as_ref().zip(password_file.as_ref()), token_file, credentials_file) {
        (Some((user, file)), ..) => {
            ConnectOptions::with_user_and_password(user.clone(), secret(file)?)
        }
        (_, Some(file), _) => ConnectOptions::with_token(secret(file)?),
        (.., Some(file)) => with_credentials(file)?,
        // A login in one URL is good for the servers that have none.
        _ => match url.login.clone().or_else(|| settings.urls().find_map(|url| url.login)) {
            Some((user, Some(password))) => ConnectOptions::with_user_and_password(user, password),
            Some((token, None)) => ConnectOptions::with_token(token),
            None => ConnectOptions::new(),
        },
    };
    let identity = cert.as_deref().zip(key.as_deref());
    let tls = client_settings(ca.as_deref(), identity, &ClientOptions::default())?;
    let (options, needs_tls) =
        (options.tls_client_config(tls), url.has_tls || ca.is_some() || cert.is_some());
    Ok(if needs_tls { options.require_tls(true) } else { options.tls_optional() })
}

/// async-nats can read the file too, but with a regular expression, which adds a megabyte to the binary.
fn with_credentials(file: &Path) -> Result<ConnectOptions, ConfigError> {
    let text = text::read(file)?;
    let words = || text.split_whitespace();
    let read_seed = |word| Some((word, nkeys::KeyPair::from_seed(word).ok()?));
    let (seed, key) = words().find_map(read_seed).ok_or_else(|| {
        ConfigError::new("is no NATS credentials file, and no NKey seed").at(file.display())
    })?;
    let sign = move |nonce: Vec<u8>| std::future::ready(key.sign(&nonce).map_err(AuthError::new));
    // A JWT begins with `{"` in Base64.
    Ok(match words().find(|word| word.starts_with("eyJ")) {
        Some(jwt) => ConnectOptions::with_jwt(jwt.to_owned(), sign),
        None => ConnectOptions::with_nkey(seed.to_owned()),
    })
}

pub(super) async fn connect(
    settings: &Cluster,
    url: &NatsUrl,
    name: &str,
) -> Result<(Client, Arc<Signals>), Failure> {
    let refusal = |words: String| Failure { words, is_refusal: true };
    let (signals, options) = (Arc::<Signals>::default(), options(settings, url));
    let on_event = signals.clone();
    let options = options
        .map_err(|error| refusal(error.to_string()))?
        .name(name)
        .no_echo()
        .ignore_discovered_servers()
        .max_reconnects(1)
        .ping_interval(PING_INTERVAL)
        .connection_timeout(CONNECT_TIMEOUT)
        .client_capacity(QUEUED_COMMANDS)
        .event_callback(move |event| {
            on_event.note(event);
            std::future::ready(())
        });
    // Looking the name up has no timeout of its own.
    let connecting = tokio::time::timeout(3 * CONNECT_TIMEOUT, options.connect(url.to_string()));
    let timed_out = |_| Err(ConnectErrorKind::TimedOut.into());
    let client =
        connecting.await.unwrap_or_else(timed_out).map_err(|error| explain(url, &error))?;

    let (info, (major, minor)) = (client.server_info(), OLDEST_VERSION);
    let mut numbers = info.version.split(['.', '-']).map(|it| it.parse().unwrap_or(0));
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) < OLDEST_VERSION {
        let version = info.version.escape_debug();
        Err(refusal(format!(
            "{url} is too old: it has version {version}, and Caddis needs NATS {major}.{minor} or later"
        )))
    } else if info.max_payload < SMALLEST_PAYLOAD {
        Err(refusal(format!("{url} has a max_payload below 32 KiB; its default of 1 MiB is right")))
    } else {
        Ok((client, signals))
    }
}

/// A missing permission is met many times a second.
fn log_complaint(words: &str) {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    static LAST_SECOND: AtomicU64 = AtomicU64::new(0);
    let now = crate::message::unix_micros() / 1_000_000;
    if now.abs_diff(LAST_SECOND.load(Relaxed)) >= 10 {
        LAST_SECOND.store(now, Relaxed);
        tracing::warn!("NATS says: {words}");
    }
}

fn explain(url: &NatsUrl, error: &ConnectError) -> Failure {
    let cause = error.source().and_then(|source| source.downcast_ref::<io::Error>());
    let detail = error.source().map_or_else(|| error.to_string(), ToString::to_string);
    let of_tls = cause.and_then(io::Error::get_ref).and_then(|it| it.downcast_ref());
    let (words, is_refusal) = match error.kind() {
        ConnectErrorKind::AuthorizationViolation | ConnectErrorKind::Authentication => (
            format!(
                "{url} refuses the login; check the login in the URL, or cluster.user and cluster.password_file, cluster.token_file or cluster.credentials_file"
            ),
            true,
        ),
        kind if of_tls.is_some() || (kind == ConnectErrorKind::Tls && cause.is_none()) => {
            (format!("TLS with {url} failed: {}", explain_tls(of_tls, &detail)), true)
        }
        ConnectErrorKind::TimedOut => {
            (format!("{url} does not answer, or is no NATS server"), false)
        }
        _ => (format!("{url}: {detail}"), false),
    };
    Failure { words, is_refusal }
}

fn explain_tls(error: Option<&rustls::Error>, detail: &str) -> String {
    match error {
        Some(rustls::Error::InvalidCertificate(error)) => {
            format!(
                "its certificate {}; check cluster.ca, and the host in the URL",
                fault_of(error)
            )
        }
        Some(rustls::Error::AlertReceived(_)) => {
            format!("{detail}; check cluster.cert and cluster.key")
        }
        None if detail.contains("require_tls") => "the server does not offer it".to_owned(),
        _ => detail.to_owned(),
    }
}
