//! The broker's figures, for Prometheus and as JSON.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use super::bridges::{self, BridgeState};
use super::drain::Drain;
use super::{Admin, certificates, process};

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type ByKind = BTreeMap<&'static str, u64>;

#[derive(Serialize, ToSchema)]
struct StorageState {
    bytes: u64,
    /// Why nothing can be saved at the moment.
    failure: Option<String>,
}

/// From `connections` on, these count since the start. The maps leave out the kinds that have not happened.
#[derive(Serialize, ToSchema)]
pub(super) struct Overview {
    version: &'static str,
    uptime_seconds: u64,
    listeners: Vec<String>,
    /// Its name, if this is one.
    cluster: Option<String>,
    storage: Option<StorageState>,
    draining: Option<Drain>,
    bridges: Vec<BridgeState>,
    clients_connected: usize,
    sessions_offline: usize,
    subscriptions: usize,
    retained_messages: usize,
    retained_bytes: usize,
    queued_messages: usize,
    queued_bytes: usize,
    inflight_messages: usize,
    memory_used_bytes: usize,
    memory_budget_bytes: usize,
    connections: u64,
    messages_received: u64,
    messages_sent: u64,
    bytes_received: u64,
    bytes_sent: u64,
    #[schema(value_type = BTreeMap<String, u64>)]
    drops: ByKind,
    #[schema(value_type = BTreeMap<String, u64>)]
    refusals: ByKind,
    #[schema(value_type = BTreeMap<String, u64>)]
    disconnects: ByKind,
    #[schema(value_type = BTreeMap<String, u64>)]
    refused_connections: ByKind,
}

/// The broker's state and counts.
#[utoipa::path(get, path = "/api/v1/overview", tag = "broker", responses((status = 200, description = "The figures.", body = Overview)))]
pub(super) async fn overview(State(admin): State<Admin>) -> Json<Overview> {
    let (control, router) = (&admin.control, admin.router());
    let (totals, stats) = (router.totals().await, &router.cx.stats);
    let (received, sent, retained) =
        (stats.received.read(), stats.sent.read(), router.retained.size());
    let seen = |counts: Vec<(&'static str, u64)>| {
        counts.into_iter().filter(|(_, count)| *count > 0).collect()
    };
    let redirect = admin.access().redirect.read().clone();
    Json(Overview {
        version: VERSION,
        uptime_seconds: control.uptime().as_secs(),
        listeners: control.listener_urls().to_vec(),
        cluster: control.is_node().then(|| router.cx.config.cluster.name.clone()),
        storage: control
            .disk_usage()
            .map(|(bytes, ..)| StorageState { bytes, failure: control.storage_failure() }),
        draining: redirect.server.map(|server| Drain { server, permanent: redirect.permanent }),
        bridges: bridges::states(&admin),
        clients_connected: totals.connected,
        sessions_offline: totals.offline,
        subscriptions: totals.subscriptions,
        retained_messages: retained.0,
        retained_bytes: retained.1,
        queued_messages: totals.queue.queued,
        queued_bytes: totals.queue.queued_bytes,
        inflight_messages: totals.queue.inflight,
        memory_used_bytes: router.cx.budget.used(),
        memory_budget_bytes: router.cx.config.limits.memory_budget,
        connections: stats.connections.load(Relaxed),
        messages_received: received.messages,
        messages_sent: sent.messages,
        bytes_received: received.bytes,
        bytes_sent: sent.bytes,
        drops: seen(stats.drops.read()),
        refusals: seen(stats.refusals.read()),
        disconnects: seen(stats.disconnects.read()),
        refused_connections: seen(stats.refused_connections.read()),
    })
}

/// No label holds anything that a client chose.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let prefix = if name.starts_with("process_") { "" } else { "caddis_" };
        let _ = writeln!(self.0, "# HELP {prefix}{name} {help}\n# TYPE {prefix}{name} {kind}");
        for (suffix, value) in samples {
            let _ = writeln!(self.0, "{prefix}{name}{suffix} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, kind_of(name), help, [(String::new(), value)]);
    }

    fn by_bridge(
        &mut self,
        name: &str,
        help: &str,
        bridges: &[BridgeState],
        value: fn(&BridgeState) -> u64,
    ) {
        let label = |name: &str| format!("{{bridge={}}}", label_value(name));
        if !bridges.is_empty() {
            self.family(
                name,
                kind_of(name),
                help,
                bridges.iter().map(|each| (label(&each.name), value(each))),
            );
        }
    }

    fn by_cause(&mut self, name: &str, help: &str, counts: Vec<(&str, u64)>) {
        self.family(
            name,
            "counter",
            help,
            counts.into_iter().map(|(cause, count)| (format!("{{cause=\"{cause}\"}}"), count)),
        );
    }
}

fn label_value(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

fn unix_seconds(at: SystemTime) -> u64 {
    at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

fn kind_of(name: &str) -> &str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}

/// Metrics, in Prometheus's text format.
#[utoipa::path(get, path = "/metrics", tag = "broker", responses((status = 200, description = "The metrics.", content_type = "text/plain")))]
pub(super) async fn metrics(State(admin): State<Admin>) -> impl IntoResponse {
    let Json(all) = overview(State(admin.clone())).await;
    let stats = &admin.router().cx.stats;
    let mut out = Exposition::default();
    out.family("build_info", "gauge", "The version.", [(format!("{{version=\"{VERSION}\"}}"), 1)]);
    out.single("uptime_seconds", "Time since the start.", all.uptime_seconds);
    out.single(
        "draining",
        "1 while clients are sent to another server.",
        u8::from(all.draining.is_some()),
    );
    out.single("clients_connected", "Clients that are connected.", all.clients_connected);
    out.single("sessions_offline", "Sessions that have no connection.", all.sessions_offline);
    out.single("subscriptions", "Subscriptions of all sessions.", all.subscriptions);
    out.single("retained_messages", "Topics that have a retained message.", all.retained_messages);
    out.single("retained_bytes", "Memory that retained messages take.", all.retained_bytes);
    out.single(
        "queued_messages",
        "Messages that wait to be sent, in memory or on disk.",
        all.queued_messages,
    );
    out.single(
        "queued_bytes",
        "What those count for against the limits of their queues.",
        all.queued_bytes,
    );
    out.single(
        "inflight_messages",
        "Messages that were sent and are not acknowledged yet.",
        all.inflight_messages,
    );
    out.single(
        "memory_used_bytes",
        "What counts against the memory budget.",
        all.memory_used_bytes,
    );
    out.single("memory_budget_bytes", "The memory budget.", all.memory_budget_bytes);
    out.single("connections_total", "Connections that were accepted.", all.connections);
    out.single(
        "sessions_expired_total",
        "Offline sessions that expired.",
        stats.expired_sessions.load(Relaxed),
    );
    for (direction, flow) in [("received", stats.received.read()), ("sent", stats.sent.read())] {
        out.single(
            &format!("messages_{direction}_total"),
            &format!("PUBLISH packets {direction}."),
            flow.messages,
        );
        out.single(
            &format!("packets_{direction}_total"),
            &format!("Packets of any type {direction}."),
            flow.packets,
        );
        out.single(
            &format!("{direction}_bytes_total"),
            &format!("Bytes of MQTT packets {direction}."),
            flow.bytes,
        );
    }
    out.by_cause(
        "messages_dropped_total",
        "Messages that did not reach a subscriber.",
        stats.drops.read(),
    );
    out.by_cause(
        "refusals_total",
        "Publishes and filters that were turned down.",
        stats.refusals.read(),
    );
    out.by_cause("disconnects_total", "Accepted connections that ended.", stats.disconnects.read());
    out.by_cause(
        "connections_refused_total",
        "Connections that ended before they were accepted.",
        stats.refused_connections.read(),
    );
    let bridges = &all.bridges;
    out.by_bridge("bridge_connected", "1 while its link is up.", bridges, |it| it.connected.into());
    out.by_bridge("bridge_queued_messages", "Messages for the far broker.", bridges, |it| {
        it.queued
    });
    out.by_bridge("bridge_sent_total", "Messages to the far broker.", bridges, |it| it.sent);
    out.by_bridge("bridge_received_total", "Messages from it.", bridges, |it| it.received);
    out.by_bridge("bridge_dropped_total", "Messages that were lost.", bridges, |it| it.dropped);
    out.by_bridge("bridge_failures_total", "Lost links and failed tries.", bridges, |it| {
        it.failures
    });
    if let Some((bytes, syncs, time)) = admin.control.disk_usage() {
        out.single("store_bytes", "The size of the store's file.", bytes);
        out.single(
            "store_failing",
            "1 while nothing can be saved.",
            u8::from(admin.control.storage_failure().is_some()),
        );
        let samples =
            [("_sum".to_owned(), time.as_secs_f64()), ("_count".to_owned(), syncs as f64)];
        out.family("store_sync_seconds", "summary", "Time that the disk took to sync.", samples);
    }
    #[cfg(feature = "cluster")]
    if let Some(node) = &admin.control.0.cluster {
        node.metrics().into_iter().for_each(|(name, help, value)| out.single(name, help, value));
        let (count, seconds) = node.append_times();
        let samples = [("_sum".to_owned(), seconds), ("_count".to_owned(), count as f64)];
        out.family(
            "cluster_append_seconds",
            "summary",
            "Time that this node's appends took.",
            samples,
        );
    }
    // Not in turn with the slow pages, which a scrape must not wait for.
    let started_at = admin.started_at;
    let reading =
        tokio::task::spawn_blocking(move || (process::figures(), certificates::expiries(&admin)));
    let (figures, expiries) = reading.await.unwrap_or_default();
    if !expiries.is_empty() {
        let sample = |(key, name, end): (&str, String, SystemTime)| {
            (format!("{{key=\"{key}\",name={}}}", label_value(&name)), unix_seconds(end))
        };
        let help = "The earliest end among the certificates of a file.";
        out.family(
            "certificate_expiry_timestamp_seconds",
            "gauge",
            help,
            expiries.into_iter().map(sample),
        );
    }
    out.single("process_start_time_seconds", "When the broker started.", unix_seconds(started_at));
    figures.into_iter().for_each(|(name, help, value)| out.single(name, help, value));
    ([(header::CONTENT_TYPE, CONTENT_TYPE)], out.0)
}
