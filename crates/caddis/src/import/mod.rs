//! `caddis import`: settings, sessions and retained messages from another broker.

mod mosquitto;
mod mosquitto_db;
mod retained;

use clap::Subcommand;

use crate::failure::{Failure, tell};

#[derive(Subcommand)]
pub(crate) enum Import {
    /// Print the caddis.toml that does what a mosquitto.conf does
    ///
    /// Each line is translated, or reported as not needed or not supported. If leaving one out would let more clients in or grant more rights, nothing is printed and the exit status is 2.
    Mosquitto(mosquitto::Arguments),
    /// Make a store from the sessions and retained messages of a stopped Mosquitto
    ///
    /// The data directory must have no store yet. On an error it is left as it was, and the exit status is 1.
    MosquittoDb(mosquitto_db::Arguments),
    /// Copy the retained messages of a running broker to a running Caddis
    ///
    /// The exit status is 1 if any was refused, or if the old broker held some back.
    Retained(Box<retained::Arguments>),
}

impl Import {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        match self {
            Self::Mosquitto(arguments) => mosquitto::run(arguments),
            Self::MosquittoDb(arguments) => mosquitto_db::run(arguments),
            Self::Retained(arguments) => retained::run(arguments),
        }
    }
}
