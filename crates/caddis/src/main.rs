//! The `caddis` command.

mod allocator;
mod arguments;
mod ask;
mod client;
mod decode;
mod failure;
mod health;
mod import;
mod logging;
mod manual;
mod passwd;
mod serve;
mod settings;
mod signals;
mod systemd;
mod terminal;
mod test;
mod token;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use failure::Failure;
use settings::Settings;

/// An MQTT 3.1, 3.1.1 and 5.0 broker
///
/// With no arguments it listens on port 1883 of the loopback addresses and keeps its state in memory.
#[derive(Parser)]
#[command(name = "caddis", version, args_conflicts_with_subcommands = true)]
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
    /// Publish a message to any broker
    ///
    /// The exit status is 1 if the broker cannot be reached, or says that it refuses.
    Pub(Box<client::Pub>),
    /// Print the messages that match some filters, from any broker
    ///
    /// A terminal gets each topic and payload as one line of text, with control characters escaped. A pipe or file gets each payload as it is, and a newline.
    Sub(Box<client::Sub>),
    /// Run a throwaway broker for tests, with an HTTP API for waits, faults and the clock
    ///
    /// By default it takes free loopback ports, lets anyone in and stores nothing. Given a command, it runs that with MQTT_URL, MQTT_HOST, MQTT_PORT and CADDIS_ADMIN_URL set, and exits with its status. A TLS listener with no certificate gets one from a generated authority, which is in MQTT_CA_FILE.
    Test(test::Arguments),
    /// Validate the settings, and print them as they would take effect
    Check(Settings),
    /// Explain MQTT packets field by field
    Decode(decode::Arguments),
    /// Exit with status 0 if the broker that these settings describe answers
    Health(Settings),
    /// Add a user to a password file, or change or remove one
    ///
    /// It asks for the password, or reads one line from standard input if that is no terminal.
    Passwd(passwd::Arguments),
    /// Make a signed device token, for a device to use as its password
    Token(token::Arguments),
    /// List the clients and offline sessions of a running broker, or describe one
    Clients(ask::Clients),
    /// List the retained messages of a running broker
    Retained(ask::Retained),
    /// Ask a running broker who would get a message on a topic, and why others would not
    Explain(ask::Explain),
    /// Disconnect a client of a running broker
    Kick(ask::Kick),
    /// Keep a client id, user or address out of a running broker for a time
    Ban(ask::Ban),
    /// Have a running broker read its users, rules, certificates and bridges again
    Reload(ask::Reload),
    /// Copy the store of a running broker to a file
    Backup(ask::Backup),
    /// Show a cluster, or move a store into or out of one
    #[command(subcommand)]
    Cluster(ask::Cluster),
    /// Take over the settings, sessions or retained messages of another broker
    #[command(subcommand)]
    Import(import::Import),
    /// Print a script that completes this command in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a directory
    #[command(hide = true)]
    ManPages {
        /// The directory
        directory: PathBuf,
    },
}

fn main() -> ExitCode {
    let arguments = arguments::arrange(&Cli::command(), std::env::args_os().collect());
    let outcome = arguments.and_then(|arguments| run(Cli::parse_from(arguments)));
    let can_write = logging::finish();
    outcome.unwrap_or_else(|failure| {
        if can_write {
            let _ = writeln!(std::io::stderr(), "caddis: {failure}");
        }
        failure.exit_code()
    })
}

fn run(cli: Cli) -> Result<ExitCode, Failure> {
    match cli.command {
        Some(Command::Test(arguments)) => return test::run(&arguments),
        None => serve::run(&cli.settings)?,
        Some(Command::Check(settings)) => serve::check(&settings)?,
        Some(Command::Decode(arguments)) => decode::run(&arguments)?,
        Some(Command::Health(settings)) => health::run(&settings)?,
        Some(Command::Passwd(arguments)) => passwd::run(&arguments)?,
        Some(Command::Token(arguments)) => token::run(&arguments)?,
        Some(Command::Clients(clients)) => clients.run()?,
        Some(Command::Retained(retained)) => retained.run()?,
        Some(Command::Explain(explain)) => explain.run()?,
        Some(Command::Pub(publish)) => publish.run()?,
        Some(Command::Sub(subscribe)) => subscribe.run()?,
        Some(Command::Kick(kick)) => kick.run()?,
        Some(Command::Ban(ban)) => ban.run()?,
        Some(Command::Reload(reload)) => reload.run()?,
        Some(Command::Backup(backup)) => backup.run()?,
        Some(Command::Cluster(cluster)) => cluster.run()?,
        Some(Command::Import(import)) => import.run()?,
        Some(Command::Completions { shell }) => manual::print_completions(Cli::command(), shell)?,
        Some(Command::ManPages { directory }) => {
            manual::write_man_pages(Cli::command(), &directory)?
        }
    }
    Ok(ExitCode::SUCCESS)
}
