//! An MQTT load generator, and a runner that measures brokers side by side.

mod cli;
mod compare;
mod interrupt;
mod load;
mod run;
mod scenario;
mod stats;
mod table;
mod trial;
mod usage;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::cli::Command;

fn main() -> ExitCode {
    match execute(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("caddis-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Run(args) => run::execute(&args),
        Command::Compare(args) => compare::execute(&args),
        Command::Backlog(args) => compare::measure_backlog(&args),
        Command::Pages(args) => compare::measure_pages(&args),
        Command::Growth(program) => compare::measure_growth(&program),
        Command::Soak(args) => compare::soak(&args),
        Command::Strain(args) => compare::strain(&args),
        Command::Cluster(args) => compare::measure_cluster(&args),
        Command::Scale(args) => compare::measure_scale(&args),
        Command::Launch(args) => compare::become_broker(&args),
    }
}
