//! `caddis import retained`: copies retained messages from one running broker to another.
//!
//! A broker may drop, unannounced, what one wide subscription brings past its queue limit. So the
//! topics are listed first, and the messages are then fetched by name, a batch at a time.

mod endpoint;
mod fetch;
mod link;
mod listing;
mod progress;
mod source;
mod target;

use std::path::PathBuf;
use std::time::Duration;

use caddis_codec::topic;
use caddis_codec::wire::Quoted;
use clap::Args;

use super::tell;
use crate::failure::{Failure, print};
use endpoint::{Endpoint, Flags};
use listing::{Completeness, Topics};
use source::Source;
use target::{Tally, Target};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The broker to copy from, such as `mqtt://old:1883` or `mqtts://old:8883`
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
}

fn parse_wait(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(10)..=Duration::from_secs(600);
    let wait = humantime::parse_duration(text).ok().filter(|wait| range.contains(wait));
    wait.ok_or("it must be a time from 10ms to 10m")
}

impl Arguments {
    fn endpoints(&self) -> Result<(Endpoint, Endpoint), Failure> {
        let from = Flags {
            side: "from",
            url: &self.from,
            user: self.from_user.as_deref(),
            password_file: self.from_password_file.as_deref(),
            client_id: self.from_client_id.as_deref(),
            ca: self.from_ca.as_deref(),
            identity: self.from_cert.as_deref().zip(self.from_key.as_deref()),
        };
        let to = Flags {
            side: "to",
            url: &self.to,
            user: self.to_user.as_deref(),
            password_file: self.to_password_file.as_deref(),
            client_id: None,
            ca: self.to_ca.as_deref(),
            identity: self.to_cert.as_deref().zip(self.to_key.as_deref()),
        };
        Ok((Endpoint::new(&from)?, Endpoint::new(&to)?))
    }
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
    let (from, to) = arguments.endpoints()?;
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
