//! `caddis import retained`: copies retained messages from one running broker to another.
//!
//! A broker may drop, unannounced, what one wide subscription brings past its queue limit. So the
//! topics are listed first, and the messages are then fetched by name, a batch at a time.

mod fetch;
mod listing;
mod progress;
mod source;
mod target;

use std::path::{Path, PathBuf};
use std::time::Duration;

use caddis_broker::internal::{RemoteTls, read_secret};
use caddis_codec::topic;
use caddis_codec::wire::Quoted;
use clap::Args;

use super::tell;
use crate::client::{Endpoint, Login, parse_url};
use crate::failure::{Failure, print};
use crate::settings::untrimmed_variable;
use listing::{Completeness, Topics};
use source::Source;
use target::{Tally, Target};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The broker to copy from, such as `mqtt://old:1883` or `wss://old:8884/mqtt`
    #[arg(long, value_name = "URL")]
    from: String,
    /// The Caddis to copy to
    #[arg(long, value_name = "URL", default_value = "mqtt://localhost:1883")]
    to: String,
    /// Copy the topics that match this. May be repeated
    #[arg(long, value_name = "FILTER", default_value = "#")]
    filter: Vec<String>,
    /// How long the old broker must send no retained message to be taken as done
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_wait)]
    wait: Duration,
    /// The user name at the old broker
    #[arg(long, value_name = "NAME")]
    from_user: Option<String>,
    /// Holds that user's password, on one line [env: CADDIS_FROM_PASSWORD is the password itself]
    #[arg(long, value_name = "FILE", requires = "from_user")]
    from_password_file: Option<PathBuf>,
    /// The client id at the old broker [default: a random one]
    #[arg(long, value_name = "ID")]
    from_client_id: Option<String>,
    /// The authorities to trust for the old broker [default: the built-in public ones]
    #[arg(long, value_name = "FILE")]
    from_ca: Option<PathBuf>,
    /// A client certificate to show the old broker, in PEM
    #[arg(long, value_name = "FILE", requires = "from_key")]
    from_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "from_cert")]
    from_key: Option<PathBuf>,
    /// Accept the old broker's certificate in an older form, as old openssl recipes made them
    #[arg(long)]
    from_legacy_certs: bool,
    /// Accept it with SHA-1 or 1024-bit RSA
    #[arg(long)]
    from_weak_certs: bool,
    /// Check who issued it, but not that it names the host
    #[arg(long)]
    from_no_verify_name: bool,
    /// The user name at Caddis
    #[arg(long, value_name = "NAME")]
    to_user: Option<String>,
    /// Holds that user's password, on one line [env: CADDIS_TO_PASSWORD is the password itself]
    #[arg(long, value_name = "FILE", requires = "to_user")]
    to_password_file: Option<PathBuf>,
    /// The authorities to trust for Caddis [default: the built-in public ones]
    #[arg(long, value_name = "FILE")]
    to_ca: Option<PathBuf>,
    /// A client certificate to show Caddis, in PEM
    #[arg(long, value_name = "FILE", requires = "to_key")]
    to_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "to_cert")]
    to_key: Option<PathBuf>,
    /// As --from-legacy-certs, for the certificate of Caddis
    #[arg(long)]
    to_legacy_certs: bool,
    /// As --from-weak-certs
    #[arg(long)]
    to_weak_certs: bool,
    /// As --from-no-verify-name
    #[arg(long)]
    to_no_verify_name: bool,
}

fn parse_wait(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(10)..=Duration::from_secs(600);
    let wait = humantime::parse_duration(text).ok().filter(|wait| range.contains(wait));
    wait.ok_or("it must be a time from 10ms to 10m")
}

impl Arguments {
    fn source(&self) -> Result<Endpoint, Failure> {
        let tls = RemoteTls {
            ca: self.from_ca.as_deref(),
            identity: self.from_cert.as_deref().zip(self.from_key.as_deref()),
            legacy_certs: self.from_legacy_certs,
            weak_certs: self.from_weak_certs,
            any_name: self.from_no_verify_name,
        };
        let login = login("from", &self.from, &self.from_user, self.from_password_file.as_deref())?;
        let login = Login { client_id: self.from_client_id.clone(), ..login };
        Endpoint::new(parse_url("--from", &self.from)?, tls, login, "--from-")
    }

    fn target(&self) -> Result<Endpoint, Failure> {
        let tls = RemoteTls {
            ca: self.to_ca.as_deref(),
            identity: self.to_cert.as_deref().zip(self.to_key.as_deref()),
            legacy_certs: self.to_legacy_certs,
            weak_certs: self.to_weak_certs,
            any_name: self.to_no_verify_name,
        };
        let login = login("to", &self.to, &self.to_user, self.to_password_file.as_deref())?;
        Endpoint::new(parse_url("--to", &self.to)?, tls, login, "--to-")
    }
}

/// `side` is `from` or `to`, as in the names of the flags.
fn login(
    side: &str,
    url: &str,
    user: &Option<String>,
    password_file: Option<&Path>,
) -> Result<Login, Failure> {
    let refuse = |problem: String| Err(Failure::Usage(format!("--{side}: {problem}")));
    if url.contains('@') {
        return refuse(format!(
            "give the login with --{side}-user and --{side}-password-file, and not in the URL"
        ));
    }
    let variable = format!("CADDIS_{}_PASSWORD", side.to_ascii_uppercase());
    let password = match password_file {
        Some(path) => Some(read_secret(path)?),
        None => untrimmed_variable(&variable)?,
    };
    if password.is_some() && user.is_none() {
        return refuse(format!("{variable} is set, so --{side}-user must be too"));
    }
    Ok(Login { user: user.clone(), password, ..Login::default() })
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    for filter in &arguments.filter {
        let refuse =
            |problem: String| Failure::Usage(format!("--filter {}: {problem}", Quoted(filter)));
        topic::validate_filter(filter).map_err(|error| refuse(error.to_string()))?;
        if topic::split_shared(filter).is_some() {
            return Err(refuse("a shared subscription brings no retained messages".to_owned()));
        }
    }
    let (from, to) = (arguments.source()?, arguments.target()?);
    // A wrong login shows at once, and not after a long listing.
    drop(Target::open(&to, &mut Tally::default())?);

    let connect = || Source::open(&from, arguments.wait);
    let mut topics = Topics::new();
    let mut problems = Vec::new();
    for (index, filter) in arguments.filter.iter().enumerate() {
        match listing::list(&connect, filter, &arguments.filter[..index], &mut topics)? {
            Completeness::Whole => {}
            Completeness::Unknown => tell(&format!(
                "{from} gives no way to tell whether it sent all of {}, so compare the count with its own",
                Quoted(filter)
            )),
            Completeness::Cut => problems.push(format!(
                "the copy is not whole: {from} dropped some retained messages of {}, or their topics keep changing; \
                run this on its machine, raise its queue limit (Mosquitto: max_queued_messages 0), \
                or copy in parts with --filter",
                Quoted(filter)
            )),
        }
    }

    let (listed, mut tally) = (topics.count(), Tally::default());
    tell(&format!("found {listed} retained messages"));
    let outcome = fetch::copy(topics, connect()?, Target::open(&to, &mut tally)?);
    print(&tally.summary(listed))?;
    outcome?;
    if tally.refused > 0 {
        problems.push(format!("{} of {listed} were refused", tally.refused));
    }
    if listed == 0 {
        tell(
            "a broker sends only what its rules let the user read, so check the login if you expected some",
        );
    }
    if problems.is_empty() { Ok(()) } else { Err(Failure::Other(problems.join("; "))) }
}
