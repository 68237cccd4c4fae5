//! `caddis test`: a throwaway broker, and optionally a command to run against it.

mod child;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::process::ExitCode;

use caddis_broker::Config;
use caddis_broker::config::LogLevel;
use caddis_testkit::TestBroker;
use clap::Args;

use crate::failure::Failure;
use crate::health::reachable;
use crate::serve::{announce, prepare};
use crate::settings::{Settings, has_login};
use crate::signals::StopSignals;

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// The command to run, after --
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<ExitCode, Failure> {
    let mut defaults = Config::default();
    defaults.listeners = vec!["mqtt://127.0.0.1:0".parse()?];
    defaults.admin.listen = Some("127.0.0.1:0".to_owned());
    defaults.auth.allow_anonymous = !has_login();
    if !arguments.command.is_empty() {
        // The terminal belongs to the command.
        defaults.log.level = LogLevel::Warn;
    }
    let config = arguments.settings.load(defaults)?;
    let runtime = prepare(&config)?;
    let starting = TestBroker::builder().configure(|settings| *settings = config).start();

    runtime.block_on(async {
        let Some((program, program_arguments)) = arguments.command.split_first() else {
            let signals = StopSignals::new()?;
            let broker = starting.await?;
            announce(&broker.urls())?;
            return signals.stop(broker.shutdown()).await.map(|()| ExitCode::SUCCESS);
        };
        let forwarder = child::Forwarder::new()?;
        let broker = starting.await?;
        announce(&broker.urls())?;
        let outcome = child::run(program, program_arguments, variables(&broker), forwarder).await;
        broker.shutdown().await;
        outcome
    })
}

fn variables(broker: &TestBroker) -> Vec<(&'static str, String)> {
    let from_here = |bound: SocketAddr| {
        SocketAddr::new(
            reachable(&bound.ip().to_string()).parse().unwrap_or(bound.ip()),
            bound.port(),
        )
    };
    let mqtt = from_here(broker.address());
    let mut variables = vec![
        ("MQTT_URL", format!("mqtt://{mqtt}")),
        ("MQTT_HOST", mqtt.ip().to_string()),
        ("MQTT_PORT", mqtt.port().to_string()),
    ];
    variables.extend(
        broker
            .admin_address()
            .map(|admin| ("CADDIS_ADMIN_URL", format!("http://{}", from_here(admin)))),
    );
    variables
}
