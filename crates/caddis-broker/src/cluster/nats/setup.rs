//! Finding a cluster's streams, or making those of a new one.

use std::time::Duration;

use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::jetstream::{Error, code};
use super::{Connection, Nats, Unanswered, dial};
use crate::cluster::log::Fault;
use crate::message::MAX_PARTITIONS;
use crate::storage::counted;

const USUAL_REPLICAS: u8 = 3;
const PARTITIONS_KEY: &str = "caddis_partitions";
const ASK_TIMEOUT: Duration = Duration::from_secs(1);
const CREATE_TIMEOUT: Duration = Duration::from_secs(5);
const TOO_FEW_SERVERS: u64 = 10005;
const NEEDS_CLUSTER: u64 = 10074;

/// Gives the number of partitions, which must be `wanted` if that is given. Nothing if there is no
/// such cluster, and it may not be made. `may_create` must be false once anyone
/// is known to have read its log.
///
/// The logs' streams are made first. So checkpoints without a log mean that the log has been lost.
pub(crate) async fn open_streams(
    nats: &Nats,
    wanted: Option<u16>,
    may_create: bool,
) -> Result<Option<u16>, Fault> {
    let connection = nats.connection().ok_or_else(|| Fault::Unavailable(nats.out_of_reach()))?;
    check_one_cluster(nats, &connection).await?;
    let checkpoints = find(nats, &connection, &nats.checkpoint_stream()).await?;
    let name = &nats.settings.name;
    let log = match find(nats, &connection, &nats.log_stream(0)).await? {
        Some(log) => log,
        None if checkpoints.is_some() => return Err(nats.vanished()),
        None if !may_create => return Ok(None),
        None => {
            let log =
                create(nats, nats.log_stream(0), nats.log_subject(0), replicas(nats, &connection))
                    .await?;
            info!("NATS has no cluster named {name}, so this begins an empty one");
            log
        }
    };

    let has = log["metadata"][PARTITIONS_KEY].as_str().and_then(|it| it.parse::<u16>().ok());
    let has = has.filter(|has| (1..=MAX_PARTITIONS).contains(has)).ok_or_else(|| {
        let stream = nats.log_stream(0);
        Fault::Broken(format!(
            "the stream {stream} was not made by Caddis; choose another cluster.name"
        ))
    })?;
    if let Some(partitions) = wanted.filter(|wanted| *wanted != has) {
        return Err(Fault::Broken(format!(
            "the cluster {name} has {}, but cluster.partitions is {partitions} here",
            counted(has.into(), "partition")
        )));
    }
    let replicas = log["num_replicas"].as_u64().and_then(|it| u8::try_from(it).ok()).unwrap_or(1);
    let open_log =
        async |partition| match find(nats, &connection, &nats.log_stream(partition)).await? {
            Some(_) => Ok(()),
            None if checkpoints.is_some() => {
                nats.note_missing(partition, true);
                Err(nats.vanished())
            }
            None => create(nats, nats.log_stream(partition), nats.log_subject(partition), replicas)
                .await
                .map(drop),
        };
    try_join_all((1..has).map(open_log)).await?;
    if checkpoints.is_none() {
        create(nats, nats.checkpoint_stream(), format!("{name}.checkpoint.>"), replicas).await?;
    }
    if replicas < USUAL_REPLICAS {
        let state = if replicas == 1 { "nothing is replicated" } else { "it has two replicas" };
        warn!(
            "the cluster's log does not outlast the loss of a NATS server, since {state}; that takes three servers"
        );
    }
    if nats.settings.replicas.is_some_and(|wanted| wanted != replicas) {
        warn!(
            "cluster.replicas has no effect on a cluster that exists, and this one has {replicas}"
        );
    }
    Ok(Some(has))
}

/// Its configuration.
async fn find(nats: &Nats, connection: &Connection, stream: &str) -> Result<Option<Value>, Fault> {
    let no_jetstream = |whose: &str| {
        let url = &connection.url;
        Err(Fault::Broken(format!(
            "JetStream is not enabled {whose} {url}; start nats-server with --jetstream, and give the account access to it"
        )))
    };
    match nats.api(("STREAM.INFO", stream), Value::Null, ASK_TIMEOUT).await {
        Ok(mut info) => Ok(Some(info["config"].take())),
        Err(Error::Refused(code::NO_STREAM, _)) => Ok(None),
        Err(Error::Refused(code, _)) if code::NOT_ENABLED.contains(&code) => {
            no_jetstream("for this account on")
        }
        Err(Error::Unanswered(Unanswered::NobodyListens)) if !connection.info.jetstream => {
            no_jetstream("on")
        }
        Err(error) => Err(nats.fault(error)),
    }
}

/// Servers that stand alone would each get a log of their own.
async fn check_one_cluster(nats: &Nats, own: &Connection) -> Result<(), Fault> {
    for url in nats.settings.urls().filter(|url| own.info.cluster.is_none() && *url != own.url) {
        let other = dial::connect(&nats.settings, &url, "caddis").await;
        if other.is_ok_and(|(client, _)| client.server_info().server_id != own.info.server_id) {
            let own = &own.url;
            return Err(Fault::Broken(format!(
                "{own} and {url} are not one NATS cluster; give each server a cluster block with routes to the others"
            )));
        }
    }
    Ok(())
}

/// It goes by the settings, since not all servers may be up yet.
fn replicas(nats: &Nats, connection: &Connection) -> u8 {
    let servers = nats.settings.urls().count();
    nats.settings.replicas.unwrap_or(match connection.info.cluster {
        None => 1,
        Some(_) if servers == 2 && connection.info.connect_urls.len() <= 2 => 2,
        Some(_) => USUAL_REPLICAS,
    })
}

/// Nodes that do this at once ask for the same, which JetStream allows.
async fn create(nats: &Nats, name: String, subject: String, replicas: u8) -> Result<Value, Fault> {
    let config = json!({
        "name": name,
        "subjects": [subject],
        "storage": "file",
        "retention": "limits",
        // Under a limit that an operator adds, it must refuse the new and not drop the old.
        "discard": "new",
        "num_replicas": replicas,
        "allow_direct": true,
        "metadata": {PARTITIONS_KEY: nats.settings.partitions.to_string()},
    });
    let cannot = |words: String| {
        let copies = counted(replicas.into(), "replica");
        format!("cannot make the stream {name} with {copies} (cluster.replicas): {words}")
    };
    match nats.api(("STREAM.CREATE", &name), config, CREATE_TIMEOUT).await {
        Ok(mut made) => Ok(made["config"].take()),
        Err(Error::Refused(NEEDS_CLUSTER, words)) => Err(Fault::Broken(cannot(words))),
        Err(Error::Refused(TOO_FEW_SERVERS, words)) => Err(Fault::Unavailable(format!(
            "a new cluster waits until {replicas} NATS servers are up and have room, one for each replica. If they are, restart each in turn, since NATS 2.10 sometimes starts without joining the others. JetStream says: {words}"
        ))),
        Err(error) => Err(Fault::Unavailable(cannot(nats.fault(error).to_string()))),
    }
}
