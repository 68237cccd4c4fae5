//! Values that several commands take, and command lines as people type them who are used to other brokers.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use caddis_codec::Version;
use clap::{Command, ValueEnum};

use crate::failure::Failure;

const ADVICE: [(&str, &str); 3] = [
    (
        "-d --daemon start",
        "run `caddis` alone; it stays in the foreground, and systemd or Docker can keep it running",
    ),
    ("foreground console", "run `caddis` alone; it always stays in the foreground"),
    ("--test-config", "to test the settings, run `caddis check --config FILE`"),
];

const PASSWD_ADVICE: &str = "there is no -b or -c: `caddis passwd FILE USER` makes the file if need be, \
    and reads the password from the terminal or from standard input";

/// For the flags of `mosquitto_pub` and `mosquitto_sub`.
const CLIENT_ADVICE: [(&str, &str); 7] = [
    ("-t --topic -m --message", "write `caddis pub TOPIC MESSAGE` or `caddis sub FILTER`"),
    ("-h --host -p --port -L", "give --url mqtt://HOST:PORT"),
    ("-n", "an empty message is ''"),
    ("-f -s", "without a MESSAGE, standard input is sent, so write < FILE"),
    ("-c -x", "give --session-expiry TIME"),
    ("-V", "give --mqtt VERSION"),
    ("--insecure", "give --no-verify-name"),
];

fn advice_for(word: &str, table: &[(&str, &str)]) -> Result<(), Failure> {
    match table.iter().find(|(words, _)| words.split(' ').any(|it| it == word)) {
        Some((_, advice)) => Err(Failure::Usage(format!("there is no {word}: {advice}"))),
        None => Ok(()),
    }
}

fn advise_client(arguments: &[OsString]) -> Result<(), Failure> {
    let words: Vec<_> = arguments.iter().map(|word| word.to_str().unwrap_or_default()).collect();
    // At the end, -h asks for help.
    let words = words.strip_suffix(&["-h"]).unwrap_or(&words);
    let flags = words.windows(2).take_while(|pair| pair[1] != "--");
    let is_password = |pair: &&[&str]| matches!(pair[0], "-P" | "--password");
    flags.filter(|pair| !is_password(pair)).try_for_each(|pair| advice_for(pair[1], &CLIENT_ADVICE))
}

/// Moves the flags that stand before a command behind it, so that `caddis -c FILE check` works.
pub(crate) fn arrange(
    root: &Command,
    mut arguments: Vec<OsString>,
) -> Result<Vec<OsString>, Failure> {
    let mut at = 1;
    while let Some(word) = arguments.get(at).and_then(|word| word.to_str()) {
        advice_for(word, &ADVICE)?;
        if let Some(command) = root.find_subcommand(word) {
            if word == "passwd" && arguments[at..].iter().any(|it| it == "-b" || it == "-c") {
                return Err(Failure::Usage(PASSWD_ADVICE.to_owned()));
            } else if matches!(word, "pub" | "sub") {
                advise_client(&arguments[at..])?;
            }
            let next = arguments.get(at + 1).and_then(|next| command.find_subcommand(next));
            let names = 1 + usize::from(next.is_some());
            arguments[1..at + names].rotate_right(names);
            break;
        } else if !word.starts_with('-') {
            return advise_on_file(word).map_or(Ok(arguments), Err);
        }
        let is_it = |flag: &&clap::Arg| {
            flag.get_long().is_some_and(|long| word.strip_prefix("--") == Some(long))
                || flag.get_short().is_some_and(|short| word == format!("-{short}"))
        };
        let takes_value =
            root.get_arguments().find(is_it).is_some_and(|it| it.get_action().takes_values());
        at += 1 + usize::from(takes_value);
    }
    Ok(arguments)
}

fn advise_on_file(word: &str) -> Option<Failure> {
    let advice = match Path::new(word).extension()?.to_str()? {
        "toml" => "give the settings with --config FILE",
        "conf" => {
            "translate a mosquitto.conf with `caddis import mosquitto FILE > caddis.toml`, and give that with --config"
        }
        _ => return None,
    };
    Some(Failure::Usage(format!("{word:?} is no command: {advice}")))
}

/// A bare number is seconds.
pub(crate) fn parse_span(text: &str) -> Result<Duration, &'static str> {
    let span = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let span = span.ok().filter(|span| span.as_secs() <= u32::MAX.into());
    span.ok_or("it must be a time such as 90s, 10m or 7d, of at most 136 years")
}

pub(crate) fn parse_seconds(text: &str) -> Result<u32, &'static str> {
    let span = parse_span(text)?;
    let seconds = u32::try_from(span.as_secs()).ok().filter(|_| span.subsec_nanos() == 0);
    seconds.ok_or("it must be whole seconds")
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum MqttVersion {
    #[value(name = "3.1")]
    V3_1,
    #[value(name = "3.1.1")]
    V3_1_1,
    #[value(name = "5.0", alias = "5")]
    V5,
}

impl From<MqttVersion> for Version {
    fn from(version: MqttVersion) -> Self {
        match version {
            MqttVersion::V3_1 => Self::V3_1,
            MqttVersion::V3_1_1 => Self::V3_1_1,
            MqttVersion::V5 => Self::V5,
        }
    }
}
