//! `caddis import`: Mosquitto's settings, and any broker's retained messages.

mod bridges;
mod database;
mod debian;
mod files;
mod fixture;
mod refusals;
mod retained;
mod retained_sources;
mod settings;
mod websocket;

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

/// A directory with a mosquitto.conf.
struct Conf(ConfigFile);

impl Conf {
    fn new(contents: impl AsRef<[u8]>) -> Self {
        Self(ConfigFile::new("")).with("mosquitto.conf", contents)
    }

    fn with(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
        self
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().parent().unwrap().canonicalize().unwrap().join(name)
    }

    #[track_caller]
    fn run(&self) -> Outcome {
        caddis().current_dir(self.path("")).args(["import", "mosquitto", "mosquitto.conf"]).run()
    }

    /// The settings without comments or blank lines, and with `$DIR` for the directory.
    #[track_caller]
    fn settings(&self) -> String {
        let toml = self
            .run()
            .success()
            .replace(self.path("").to_str().unwrap().trim_end_matches('/'), "$DIR");
        let lines = toml.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        lines.map(|line| line.split(" # ").next().unwrap().trim_end().to_owned() + "\n").collect()
    }
}

#[track_caller]
fn import(conf: &Path) -> Outcome {
    caddis().args(["import", "mosquitto"]).arg(conf).run()
}

/// `caddis check`, with the settings saved in another directory.
#[track_caller]
fn check(toml: &str) -> Outcome {
    caddis().args(["check", "--config"]).arg(ConfigFile::new(toml).path()).run()
}

#[track_caller]
fn assert_translates(conf: &str, wanted: &[&str]) {
    assert_mentions(&Conf::new(conf).settings(), wanted);
}
