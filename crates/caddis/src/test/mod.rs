//! `caddis test`: a throwaway broker, and optionally a command to run against it.

mod child;
mod parent;
mod variables;

use std::ffi::OsString;
use std::process::ExitCode;

use caddis_broker::Config;
use caddis_broker::config::LogLevel;
use caddis_testkit::TestBroker;
use clap::Args;

use crate::failure::Failure;
use crate::serve::{announce, prepare};
use crate::settings::{Settings, has_login};
use crate::signals::StopSignals;

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// Have the first listener speak TLS and ask for a certificate from POST /api/v1/test/certificates
    #[arg(long)]
    mutual_tls: bool,
    /// Exit once the process that started this has ended, or has closed the pipe that is standard input
    #[arg(long, conflicts_with = "command")]
    exit_with_parent: bool,
    /// The command to run, after --
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<ExitCode, Failure> {
    if arguments.exit_with_parent {
        parent::exit_with_parent();
    }
    let mut defaults = Config::default();
    defaults.listeners = vec!["mqtt://127.0.0.1:0".parse()?];
    defaults.admin.listen = Some("127.0.0.1:0".to_owned());
    defaults.auth.allow_anonymous = !has_login();
    if !arguments.command.is_empty() {
        // The terminal belongs to the command.
        defaults.log.level = LogLevel::Warn;
    }
    let config = arguments.settings.load(defaults)?;
    let runtime = prepare(&config, &arguments.settings)?;
    let builder = TestBroker::builder().configure(|settings| *settings = config);
    let starting = if arguments.mutual_tls { builder.mutual_tls() } else { builder }.start();

    runtime.block_on(async {
        let Some((program, program_arguments)) = arguments.command.split_first() else {
            let signals = StopSignals::new()?;
            let broker = starting.await?;
            announce(&broker.urls())?;
            return signals.stop(broker.shutdown()).await.map(|()| ExitCode::SUCCESS);
        };
        let forwarder = child::Forwarder::new()?;
        let broker = starting.await?;
        let ca_file = broker.ca_pem().map(variables::write_ca).transpose()?;
        announce(&broker.urls())?;
        let variables = variables::of(&broker, ca_file.as_deref());
        let outcome = child::run(program, program_arguments, variables, forwarder).await;
        broker.shutdown().await;
        outcome
    })
}
