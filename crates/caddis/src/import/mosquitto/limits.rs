//! `[limits]`, `[queue]` and `[mqtt]`.

use caddis_codec::MAX_PACKET_SIZE;

use super::document::Table;
use super::line::{Line, Verdict};
use super::listeners::Listener;
use super::sections::Section;

pub(super) const LARGEST_PACKET: i64 = MAX_PACKET_SIZE as i64;
/// What a packet may hold beside its payload, when only the payload was limited.
const ROOM_FOR_HEADERS: i64 = 1024;

pub(super) fn translate<'a>(global: &Section<'a>, listeners: &[Listener<'a>]) -> [Table<'a>; 3] {
    let (mut limits, mut queue, mut mqtt) =
        (Table::new("[limits]"), Table::new("[queue]"), Table::new("[mqtt]"));
    translate_packet_size(global, &mut limits);
    translate_connections(global, listeners, &mut limits);
    if let Some((line, count)) = global.limit("global_max_clients") {
        limits.set("max_sessions", count, line);
    }
    if let Some((line, bytes)) = global.limit("memory_limit") {
        limits.set("memory_budget", bytes, line);
        line.judge(
            Verdict::Differs,
            "the budget covers messages, sessions and subscriptions, and not all memory",
        );
    }
    if let Some((line, count)) = same_on_all(listeners, "max_topic_alias") {
        limits.set("max_topic_aliases", count, line);
    }
    match global.number("max_inflight_messages") {
        Some((line, count @ 1..=65_535)) => limits.set("max_inflight", count, line),
        Some((line, _)) => limits.set("max_inflight", 65_535, line),
        None => limits.set_default("max_inflight", 20),
    }
    limits.set_default("connect_timeout", "30s");

    if let Some((line, bytes)) = global.limit("max_queued_bytes") {
        queue.set("max_memory", bytes, line);
        queue.set("max_disk", bytes, line);
        line.judge(
            Verdict::Differs,
            "a message counts as its topic, properties and payload, and about 170 bytes more",
        );
    }

    mqtt.set_default("control_characters", "refuse");
    match same_on_all(listeners, "max_topic_alias_broker") {
        Some((line, 0)) => mqtt.set("send_topic_aliases", false, line),
        Some((line, _)) => {
            line.judge(Verdict::NotSupported, "limits.max_topic_aliases holds in both directions");
        }
        None => {}
    }
    if let Some((line, qos)) = same_on_all(listeners, "max_qos") {
        mqtt.set("max_qos", qos, line);
    }
    if let Some((line, is_available)) = global.flag("retain_available") {
        mqtt.set("retain", is_available, line);
    }
    if let Some((line, seconds)) = global.limit("max_keepalive") {
        mqtt.set("max_keepalive", format!("{seconds}s"), line);
        line.judge(
            Verdict::Differs,
            "it binds 5.0 clients only, since older ones cannot be told of it",
        );
    }
    if let Some((line, seconds)) = global.number("sys_interval") {
        mqtt.set("sys_interval", format!("{seconds}s"), line);
    }
    [limits, queue, mqtt]
}

fn translate_packet_size<'a>(global: &Section<'a>, limits: &mut Table<'a>) {
    let size = |option, extra: i64| {
        let (line, bytes) = global.number(option)?;
        Some((
            line,
            if bytes > 0 {
                bytes.saturating_add(extra).min(LARGEST_PACKET)
            } else {
                LARGEST_PACKET
            },
        ))
    };
    if let Some((line, 1..20)) = global.number("max_packet_size") {
        line.must_be::<()>("at least 20 bytes, with no unit");
    }
    let sizes = [size("max_packet_size", 0), size("message_size_limit", ROOM_FOR_HEADERS)];
    let Some((line, bytes)) = set_lowest(limits, "max_packet_size", sizes) else { return };
    if line.is("message_size_limit") && bytes < LARGEST_PACKET {
        line.judge(
            Verdict::Differs,
            "the whole packet is limited, to 1 KiB more, and a larger one ends the connection",
        );
    }
    if usize::try_from(bytes)
        .is_ok_and(|bytes| bytes > caddis_broker::config::Limits::default().max_retained_size)
    {
        limits.set("max_retained_size", bytes, line);
    }
}

fn translate_connections<'a>(
    global: &Section<'a>,
    listeners: &[Listener<'a>],
    limits: &mut Table<'a>,
) {
    let each: Vec<_> =
        listeners.iter().filter_map(|listener| listener.section.limit("max_connections")).collect();
    let covers_all = each.len() == listeners.len();
    for (line, _) in each.iter().filter(|_| listeners.len() > 1) {
        if covers_all {
            line.judge(
                Verdict::Differs,
                "the listeners share one limit, which is the sum of theirs",
            );
        } else {
            line.judge(Verdict::NotSupported, "limits.max_connections is for all listeners together, and one of them has no limit");
        }
    }
    let sum =
        each.iter().fold(0, |sum: i64, (_, count)| sum.saturating_add(*count)).min(i32::MAX.into());
    let together = each.first().filter(|_| covers_all).map(|(line, _)| (*line, sum));
    set_lowest(limits, "max_connections", [global.limit("global_max_connections"), together]);
}

fn set_lowest<'a>(
    table: &mut Table<'a>,
    key: &'static str,
    limits: [Option<(&'a Line, i64)>; 2],
) -> Option<(&'a Line, i64)> {
    let (lowest, value) = limits.into_iter().flatten().min_by_key(|(_, value)| *value)?;
    table.set(key, value, lowest);
    for (line, _) in limits.into_iter().flatten().filter(|(line, _)| !std::ptr::eq(*line, lowest)) {
        line.judge(Verdict::NotNeeded, format!("{lowest} is at least as strict"));
    }
    Some((lowest, value))
}

/// An option that Mosquitto has for each listener, and Caddis once.
fn same_on_all<'a>(listeners: &[Listener<'a>], option: &str) -> Option<(&'a Line, i64)> {
    let each: Vec<_> =
        listeners.iter().filter_map(|listener| listener.section.number(option)).collect();
    let first = *each.first()?;
    let is_same = each.len() == listeners.len() && each.iter().all(|(_, value)| *value == first.1);
    for (line, _) in each {
        if is_same {
            line.mark_translated();
        } else {
            line.judge(
                Verdict::NotSupported,
                "Caddis has one value for all listeners, and these differ",
            );
        }
    }
    is_same.then_some(first)
}
