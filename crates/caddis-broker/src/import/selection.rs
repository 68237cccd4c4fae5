//! Bringing Mosquitto's state to what it would be in this broker now.

use caddis_codec::wire::Quoted;
use caddis_codec::{QoS, topic};
use foldhash::{HashMap, HashSet};

use super::Imported;
use super::mosquitto_db::{Database, Entry, Progress};
use crate::config::Bridge;
use crate::message::BRIDGE_ID_PREFIX;

/// What Mosquitto puts before a bridge's client id, for the session that queues its messages.
const LOCAL: &str = "local.";
const MAX_NAMED: usize = 20;
/// The trie recurses, so this is the most that `limits.max_topic_levels` can be.
const MAX_LEVELS: usize = 1024;

/// The bridge that a session of Mosquitto's belonged to. Its client id there is the host name, a dot and
/// its name, unless it was given one.
pub(super) fn bridge_of<'a>(client_id: &str, bridges: &'a [Bridge]) -> Option<&'a Bridge> {
    let remote_id = client_id.strip_prefix(LOCAL)?;
    bridges.iter().find(|bridge| match &bridge.client_id {
        Some(own) => own == remote_id,
        None => remote_id.strip_suffix(&bridge.name).is_some_and(|host| host.ends_with('.')),
    })
}

/// An id that `bridge_of` takes for this bridge's.
pub(super) fn usual_id(bridge: &Bridge) -> String {
    match &bridge.client_id {
        Some(own) => format!("{LOCAL}{own}"),
        None => format!("{LOCAL}.{}", bridge.name),
    }
}

/// Leaves out what has expired or cannot be kept. `now` is in seconds since 1970.
pub(super) fn select(database: &mut Database<'_>, bridges: &[Bridge], now: u64) -> Imported {
    let mut imported = Imported::default();
    let mut note = |count: usize, words: &str| {
        imported
            .notes
            .extend((count > 0).then(|| format!("{words}, which were left out: {count}")));
    };
    let is_past = |date: Option<u64>| date.is_some_and(|date| date <= now);
    let is_too_deep = |text: &str| text.split('/').count() > MAX_LEVELS;

    let mut taken = HashSet::default();
    let reserved = database.sessions.extract_if(.., |session| {
        let is_second =
            bridge_of(session.client_id, bridges).is_some_and(|it| !taken.insert(&it.name));
        is_second || session.client_id.starts_with(BRIDGE_ID_PREFIX)
    });
    note(reserved.count(), "sessions whose client ids belong to bridges here");
    let unusable = database.sessions.iter_mut().map(|session| {
        let is_unusable = |filter| is_too_deep(filter) || topic::split_shared(filter).is_some();
        session.subscriptions.extract_if(.., |(filter, ..)| is_unusable(filter)).count()
    });
    note(unusable.sum(), "subscriptions that are shared, or have more than 1,024 levels");
    note(
        database.stray_subscriptions as usize,
        "subscriptions of sessions that were not persistent",
    );

    let expired = database.sessions.extract_if(.., |session| is_past(session.expires_at));
    note(expired.count(), "sessions that have expired");
    pass_on_unreleased(database);
    let Database { messages, retained, sessions, .. } = database;
    let has_expired = |index: usize| is_past(messages[index].expires_at);
    let expired = sessions.iter_mut().map(|session| {
        let is_over = |it: &mut Entry| it.progress == Progress::Unsent && has_expired(it.message);
        session.outgoing.extract_if(.., is_over).count()
    });
    note(
        expired.sum::<usize>() + retained.extract_if(.., |it| has_expired(*it)).count(),
        "messages that have expired",
    );

    // A later message of a topic replaces an earlier one, and an empty one deletes it.
    let latest: HashMap<&str, usize> =
        retained.iter().map(|index| (messages[*index].topic, *index)).collect();
    *retained = latest.into_values().filter(|index| !messages[*index].payload.is_empty()).collect();
    retained.retain(|index| !messages[*index].topic.starts_with("$SYS/"));

    if !database.was_stopped {
        imported.notes.push(
            "Mosquitto wrote this file while it ran, so whatever came later is missing; stop it, and import again".to_owned(),
        );
    }
    let ids = database.sessions.iter().map(|session| session.client_id);
    let unclaimed = ids.filter(|id| id.starts_with(LOCAL) && bridge_of(id, bridges).is_none());
    imported.notes.extend(unclaimed.take(MAX_NAMED).map(|id| {
        format!(
            "the session {} may be a bridge's; for its messages to go out, import with a --config that has the bridge",
            Quoted(id)
        )
    }));
    let has_session = |bridge: &Bridge| {
        let mut owners = database.sessions.iter().filter_map(|it| bridge_of(it.client_id, bridges));
        owners.any(|owner| owner.name == bridge.name)
    };
    imported.notes.extend(bridges.iter().filter(|it| !has_session(it)).map(|bridge| {
        format!(
            "no session was found for the bridge {}; if it had a local_clientid, delete the new store and \
             import with --bridge-session NAME=LOCAL_CLIENTID, or its queued messages will not go out",
            Quoted(&bridge.name)
        )
    }));
    imported.retained = database.retained.len() as u64;
    for session in &database.sessions {
        imported.sessions += 1;
        imported.subscriptions += session.subscriptions.len() as u64;
        imported.queued +=
            session.outgoing.iter().filter(|it| it.progress != Progress::Received).count() as u64;
    }
    imported
}

/// Mosquitto passes a QoS 2 message on at its PUBREL, and this broker at its PUBLISH.
fn pass_on_unreleased(Database { messages, retained, sessions, .. }: &mut Database<'_>) {
    let mut unreleased: Vec<usize> =
        sessions.iter().flat_map(|it| &it.incoming).map(|it| it.message).collect();
    unreleased.sort_unstable();
    unreleased.dedup();
    for index in unreleased {
        let message = &messages[index];
        retained.extend(message.retain.then_some(index));
        for session in sessions.iter_mut() {
            let is_own = session.client_id == message.client_id;
            let matching = session.subscriptions.iter().filter(|(filter, options, _)| {
                topic::matches(filter, message.topic) && !(options.no_local && is_own)
            });
            let best = matching.max_by_key(|(_, options, _)| options.qos);
            session.outgoing.extend(best.filter(|(_, it, _)| it.qos != QoS::AtMostOnce).map(
                |(_, options, identifier)| Entry {
                    message: index,
                    packet_id: 0,
                    qos: options.qos.min(message.qos),
                    retain: message.retain && options.retain_as_published,
                    progress: Progress::Unsent,
                    identifier: *identifier,
                },
            ));
        }
    }
}
