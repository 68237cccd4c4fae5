//! `caddis cluster`.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use caddis_broker::Config;
use caddis_broker::internal::{cluster_status, export_cluster, import_cluster};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Target;
use super::backup::{put_in_place, temporary_beside};
use crate::failure::{Failure, tell};
use crate::serve::runtime;
use crate::settings::{apply_cluster, from_file_and_variables, text_variable};
use crate::terminal::{cell, table};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Subcommand)]
pub(crate) enum Cluster {
    /// Show the nodes, the owner and the log
    ///
    /// It asks NATS if it is told of a cluster, and otherwise a node's admin address.
    Status(Place),
    /// Write the cluster's sessions and retained messages to a store that a single broker opens
    ///
    /// The nodes may be running or not. To use the file, put it in a data directory as caddis.redb.
    Export {
        #[command(flatten)]
        transfer: Transfer,
        /// Replace the file if there is one
        #[arg(long)]
        force: bool,
    },
    /// Move the store of a single broker into an empty cluster
    ///
    /// That broker must be stopped, unless the file is a backup. The file is only read.
    Import(Transfer),
}

#[derive(Args)]
pub(crate) struct Place {
    /// The NATS servers, separated by commas. The default is that of the settings [env: CADDIS_CLUSTER]
    #[arg(long, value_name = "URLS")]
    cluster: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub(crate) struct Transfer {
    /// The store
    file: PathBuf,
    /// The NATS servers, separated by commas. The default is that of the settings [env: CADDIS_CLUSTER]
    #[arg(long, value_name = "URLS")]
    cluster: Option<String>,
    /// Take the cluster's name, servers and login from these settings [env: CADDIS_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Transfer {
    fn place(&self) -> Place {
        let Self { cluster, config, json, .. } = self;
        let target = Target { admin: None, config: config.clone(), token_file: None, json: *json };
        Place { cluster: cluster.clone(), target }
    }
}

impl Cluster {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        match self {
            Self::Status(place) => place.status(),
            Self::Export { transfer, force } => transfer.place().export(&transfer.file, *force),
            Self::Import(transfer) => transfer.place().import(&transfer.file),
        }
    }
}

impl Place {
    fn config(&self) -> Result<Config, Failure> {
        let mut config = from_file_and_variables(self.target.config.clone(), Config::default())?;
        apply_cluster(self.cluster.as_deref(), &mut config).map(|()| config)
    }

    fn config_with_servers(&self) -> Result<Config, Failure> {
        let words = "this goes through NATS: give --cluster nats://HOST:PORT, or a --config that has [cluster]";
        Some(self.config()?)
            .filter(|it| !it.cluster.nats.is_empty())
            .ok_or(Failure::Usage(words.to_owned()))
    }

    fn status(&self) -> Result<(), Failure> {
        let config = self.config()?;
        let has_admin = self.target.admin.is_some() || text_variable("CADDIS_ADMIN")?.is_some();
        let status = if config.cluster.nats.is_empty() || (has_admin && self.cluster.is_none()) {
            let api = self.target.api()?;
            match api.get("/api/v1/cluster").map_err(|error| api.unreachable(&error))? {
                (200, status) => status,
                (404, _) => {
                    return Err(Failure::Other(format!(
                        "the broker at {} is not in a cluster",
                        api.address
                    )));
                }
                (status, body) => return Err(super::refusal(status, &body)),
            }
        } else {
            runtime(1)?.block_on(cluster_status(&config)).map_err(Failure::Other)?
        };
        self.target.show(&status, || describe(&status))
    }

    fn export(&self, file: &Path, may_replace: bool) -> Result<(), Failure> {
        let (config, name) = (self.config_with_servers()?, file.display());
        let failed =
            |error| Failure::Other(format!("cannot write {name}, which is as it was: {error}"));
        if !may_replace && file.metadata().is_ok_and(|it| it.is_file() && it.len() > 0) {
            return Err(Failure::Other(format!("{name} exists; --force replaces it")));
        }
        let partial = temporary_beside(file).map_err(failed)?;
        // The store takes a lock of its own.
        partial.as_file().unlock().map_err(failed)?;
        let exported = runtime(1)?.block_on(export_cluster(&config, partial.path(), &progress()));
        let contents = exported
            .map_err(|problem| Failure::Other(format!("{problem}; nothing was exported")))?;
        put_in_place(partial, file).map_err(failed)?;
        let answer = json!({"file": name.to_string(), "contents": contents});
        self.target.show(&answer, || format!("Exported {contents} to {name}.\n"))
    }

    fn import(&self, file: &Path) -> Result<(), Failure> {
        let config = self.config_with_servers()?;
        let contents = runtime(1)?
            .block_on(import_cluster(&config, file, &progress()))
            .map_err(Failure::Other)?;
        let (name, answer) =
            (&config.cluster.name, json!({"cluster": config.cluster.name, "contents": contents}));
        self.target.show(&answer, || format!("Imported {contents} into the cluster {name}.\n"))
    }
}

/// A line as each step begins, one a second, and one as it ends.
fn progress() -> impl Fn(&str, u64, Option<u64>) + Sync {
    let last = Mutex::new((String::new(), Instant::now()));
    move |step, done, all| {
        let Ok(mut last) = last.lock() else { return };
        if last.0 != step || all == Some(done) || last.1.elapsed() >= PROGRESS_INTERVAL {
            *last = (step.to_owned(), Instant::now());
            tell(&match (done, all) {
                (0, None) => step.to_owned(),
                (_, None) => format!("{step}: {done}"),
                (_, Some(all)) => format!("{step}: {done} of {all}"),
            });
        }
    }
}

fn describe(status: &Value) -> String {
    let (engine, list) =
        (&status["engine"], |name: &str| status[name].as_array().cloned().unwrap_or_default());
    let mut text = String::new();
    let mut partitions = list("partitions");
    let is_partitioned = partitions.len() > 1;
    if is_partitioned {
        for standbys in partitions.iter_mut().map(|partition| &mut partition["standbys"]) {
            *standbys = standbys[0].clone();
        }
        let columns = [
            ("PARTITION", "/number"),
            ("OWNER", "/owner"),
            ("STANDBY", "/standbys"),
            ("EPOCH", "/epoch"),
            ("MOVED", "/moved_at"),
            ("SINCE", "/moved_because"),
        ];
        text += &format!(
            "The cluster {} has {} partitions.\n\n{}\n",
            cell(&status["name"]),
            partitions.len(),
            table(&columns, &partitions)
        );
    }
    for partition in partitions.iter().filter(|_| !is_partitioned) {
        let (name, epoch) = (cell(&status["name"]), &partition["epoch"]);
        text += &match &partition["owner"] {
            Value::Null => format!("The cluster {name} has no owner.\n"),
            owner => format!("The cluster {name} is owned by {}, in epoch {epoch}.\n", cell(owner)),
        };
        if !partition["moved_at"].is_null() {
            text += &format!(
                "It last moved at {}, since {}.\n",
                cell(&partition["moved_at"]),
                cell(&partition["moved_because"])
            );
        }
    }
    let [entries, bytes, current, replicas] =
        ["log_entries", "log_bytes", "replicas_current", "replicas"].map(|name| &engine[name]);
    text += &format!(
        "Its log has {entries} entries in {bytes} bytes, and {current} of {replicas} replicas are current.\n"
    );
    for server in engine["servers_behind"].as_array().into_iter().flatten() {
        text += &format!("The NATS server {} is down or behind.\n", cell(server));
    }
    text += "\n";
    let mut nodes = list("nodes");
    if nodes.is_empty() {
        return text + "No node is running.\n";
    }
    for node in
        nodes.iter_mut().filter(|node| node["access_differs"] == true && node["trouble"].is_null())
    {
        node["trouble"] = "its logins or rules differ from the owner's".into();
    }
    for server in nodes.iter_mut().map(|node| &mut node["server"]) {
        // A server with no name gives its key.
        if let Some(start) = server.as_str().filter(|it| it.len() == 56).and_then(|it| it.get(..8))
        {
            *server = format!("{start}...").into();
        }
    }
    text + &table(
        &[
            ("NODE", "/name"),
            ("ROLE", "/role"),
            ("LAG", "/lag"),
            ("RELAYED", "/relayed_clients"),
            ("VERSION", "/version"),
            ("NATS", "/server"),
            ("TROUBLE", "/trouble"),
        ],
        &nodes,
    )
}
