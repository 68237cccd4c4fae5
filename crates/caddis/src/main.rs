//! The `caddis` command.

mod decode;
mod failure;
mod logging;
mod serve;
mod settings;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use settings::Settings;

/// An MQTT 3.1, 3.1.1 and 5.0 broker
///
/// With no arguments it listens on port 1883 of the loopback addresses and keeps its state in memory.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
#[command(after_help = "A flag wins over a variable, and that over the file. \
    Any key of the file can be set as CADDIS_<TABLE>__<KEY>.")]
struct Cli {
    #[command(flatten)]
    settings: Settings,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Validate the settings, and print them as they would take effect
    Check(Settings),
    /// Explain MQTT packets field by field
    Decode(decode::Arguments),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match cli.command {
        None => serve::run(&cli.settings),
        Some(Command::Check(settings)) => serve::check(&settings),
        Some(Command::Decode(arguments)) => decode::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            let _ = writeln!(std::io::stderr(), "caddis: {failure}");
            failure.exit_code()
        }
    }
}
