//! `caddis import mosquitto-db`: from a mosquitto.db to a data directory.

use std::path::PathBuf;

use caddis_broker::Config;
use caddis_broker::internal::{Imported, import_mosquitto_db};
use clap::Args;

use crate::failure::{Failure, print, tell};
use crate::settings::{from_file_and_variables, path_variable};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The mosquitto.db, which is only read
    file: PathBuf,
    /// Where to make the store. The default is that of the settings [env: CADDIS_DATA_DIR]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The settings of Caddis, whose bridges take over what Mosquitto's had queued [env: CADDIS_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The session of a bridge that had a local_clientid. May be repeated
    #[arg(long, value_name = "NAME=LOCAL_CLIENTID", value_parser = parse_pair)]
    bridge_session: Vec<(String, String)>,
}

fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, id) =
        text.split_once('=').ok_or("it must be a bridge's name, =, and a client id")?;
    Ok((name.to_owned(), id.to_owned()))
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let config = from_file_and_variables(arguments.config.clone(), Config::default())?;
    let given = arguments.data_dir.clone().or_else(|| path_variable("CADDIS_DATA_DIR"));
    let directory = given.or(config.storage.dir).ok_or_else(|| {
        Failure::Usage("give --data-dir, or a --config that has [storage]".to_owned())
    })?;
    let Imported { retained, sessions, subscriptions, queued, notes } = import_mosquitto_db(
        &arguments.file,
        &directory,
        &config.bridges,
        &arguments.bridge_session,
    )
    .map_err(|problem| Failure::Other(format!("{problem}; nothing was imported")))?;
    notes.iter().for_each(|note| tell(note));
    let counts = [
        (retained, "retained message"),
        (sessions, "session"),
        (subscriptions, "subscription"),
        (queued, "queued message"),
    ];
    let counts =
        counts.map(|(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" }));
    print(&format!("imported {} into {}\n", counts.join(", "), directory.display()))
}
