//! The brokers that can be compared, and where they are installed.

use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Broker {
    Caddis,
    Flashmq,
    Mosquitto,
    Rumqttd,
}

impl Broker {
    fn executable(self) -> &'static str {
        match self {
            Self::Caddis => "caddis",
            Self::Flashmq => "flashmq",
            Self::Mosquitto => "mosquitto",
            Self::Rumqttd => "rumqttd",
        }
    }

    fn version_flag(self) -> &'static str {
        match self {
            Self::Mosquitto => "-h",
            Self::Caddis | Self::Flashmq | Self::Rumqttd => "--version",
        }
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Caddis => "Caddis",
            Self::Flashmq => "FlashMQ",
            Self::Mosquitto => "Mosquitto",
            Self::Rumqttd => "rumqttd",
        })
    }
}

#[derive(Serialize)]
pub(super) struct Installed {
    pub(super) broker: Broker,
    pub(super) version: String,
    pub(super) program: PathBuf,
}

impl Installed {
    fn at(broker: Broker, program: &Path) -> Result<Self> {
        // The broker will run in a folder of its own.
        let program = path::absolute(program)?;
        let output = Command::new(&program)
            .arg(broker.version_flag())
            .output()
            .with_context(|| format!("cannot run {}", program.display()))?;
        let text = String::from_utf8_lossy(&output.stdout);
        let version = version_in(&text).unwrap_or("(unknown version)").to_owned();
        Ok(Self { broker, version, program })
    }
}

/// The brokers in `wanted`, each of which must be found; or if it is empty, all that are found.
pub(super) fn find(wanted: &[Broker], caddis: Option<&Path>) -> Result<Vec<Installed>> {
    let mut found = Vec::new();
    for &broker in Broker::value_variants() {
        if !wanted.is_empty() && !wanted.contains(&broker) {
            continue;
        }
        let given = caddis.filter(|_| broker == Broker::Caddis).map(Path::to_owned);
        match given.or_else(|| locate(broker)) {
            Some(program) => found.push(Installed::at(broker, &program)?),
            None if wanted.is_empty() => eprintln!("Leaving out {broker}: {}", absence(broker)),
            None => bail!(absence(broker)),
        }
    }
    ensure!(!found.is_empty(), "no broker was found");
    Ok(found)
}

/// The one broker, which must be found.
pub(super) fn find_one(broker: Broker, caddis: Option<&Path>) -> Result<Installed> {
    find(&[broker], caddis)?.pop().with_context(|| absence(broker))
}

fn locate(broker: Broker) -> Option<PathBuf> {
    let own_folder = env::current_exe().ok().and_then(|own| Some(own.parent()?.to_owned()));
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = own_folder.filter(|_| broker == Broker::Caddis).into_iter();
    let folders = folders.chain(env::split_paths(&path));
    folders.map(|folder| folder.join(broker.executable())).find(|program| program.is_file())
}

fn absence(broker: Broker) -> String {
    match broker {
        Broker::Caddis => {
            "there is no caddis beside this program or on PATH; build it, or give --caddis".into()
        }
        peer => format!("there is no {} on PATH", peer.executable()),
    }
}

fn version_in(text: &str) -> Option<&str> {
    text.split_whitespace()
        .find(|word| word.starts_with(|first: char| first.is_ascii_digit()) && word.contains('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_is_the_first_dotted_number() {
        assert_eq!(version_in("broker Version 1.26.2 with SSE4.2\nLicence 3.0"), Some("1.26.2"));
        assert_eq!(version_in("unknown option"), None);
    }
}
