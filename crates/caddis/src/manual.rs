//! Shell completions and man pages, made from the definition of the command line.

use std::path::Path;

use clap::Command;
use clap_complete::Shell;

use crate::failure::{Failure, print};

pub(crate) fn print_completions(mut command: Command, shell: Shell) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "caddis", &mut script);
    print(&String::from_utf8_lossy(&script))
}

pub(crate) fn write_man_pages(command: Command, directory: &Path) -> Result<(), Failure> {
    clap_mangen::generate_to(command, directory).map_err(|error| {
        Failure::Other(format!("cannot write into {}: {error}", directory.display()))
    })
}
