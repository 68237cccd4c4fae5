//! `caddis import`: settings and retained messages from another broker.

mod mosquitto;
mod retained;

use std::io::{self, Write};

use clap::Subcommand;

use crate::failure::Failure;

#[derive(Subcommand)]
pub(crate) enum Import {
    /// Print the caddis.toml that does what a mosquitto.conf does
    ///
    /// Each line is translated, or reported as not needed or not supported. If leaving one out would let more clients in or grant more rights, nothing is printed and the exit status is 2.
    Mosquitto(mosquitto::Arguments),
    /// Copy the retained messages of a running broker to a running Caddis
    ///
    /// The exit status is 1 if any was refused, or if the old broker held some back.
    Retained(Box<retained::Arguments>),
}

impl Import {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        match self {
            Self::Mosquitto(arguments) => mosquitto::run(arguments),
            Self::Retained(arguments) => retained::run(arguments),
        }
    }
}

/// A line for standard error, which may be closed.
fn tell(words: &str) {
    let _ = writeln!(io::stderr(), "{words}");
}
