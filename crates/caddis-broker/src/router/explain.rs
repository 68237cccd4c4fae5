//! What would become of a message. It takes the route and asks the questions that a publish does.

use std::sync::Arc;
use std::time::{Duration, Instant};

use caddis_codec::{QoS, topic};

use super::inspect::filters_of;
use super::near_miss::near_miss;
use super::publish::Recipient;
use super::{Route, Router};
use crate::auth::Rights;
use crate::config::WhenFull;
use crate::events::{Denial, Refusal};
use crate::message::{DeliveryOptions, Identity, Incoming, MessageRef, Time};
use crate::queue::{Forecast, Room};
use crate::session::Session;
use crate::transaction::Transaction;

const MAX_NEAR_MISSES: usize = 20;
const NEAR_MISS_TIME: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) enum Fate {
    Offered(QoS, Forecast),
    Denied(Denial),
    NoLocal,
    /// It is in the group, and this is not its turn.
    OtherMember,
    NoMatch,
    NoSession,
}

pub(crate) struct Receiver {
    /// A client id, or the filter of a group that has nobody to give the message to.
    pub(crate) name: Arc<str>,
    pub(crate) group: Option<Arc<str>>,
    pub(crate) fate: Fate,
}

fn forecast(
    mut recipient: Recipient<'_>,
    incoming: &mut Incoming<'_>,
    options: &DeliveryOptions,
    tx: &mut Transaction<'_>,
) -> Forecast {
    let (is_acknowledged, size) = (options.qos != QoS::AtMostOnce, incoming.message.size());
    match (is_acknowledged.then(|| recipient.queue().room_for(size, tx)), recipient) {
        (Some(Room::Wait | Room::WaitForCommit), _) => Forecast::PublisherWaits,
        (Some(Room::WaitForRead), _) if tx.cx.config.queue.when_full == WhenFull::Refuse => {
            Forecast::PublishRefused
        }
        (Some(Room::Refuse(_)), _) => Forecast::PublishRefused,
        (_, Recipient::Session(state)) => state.forecast(incoming, options, tx),
        (_, Recipient::Link(_)) => Forecast::Sent,
        (_, Recipient::Backlog(queue)) => queue.forecast(size + options.size(), options.qos, tx),
    }
}

/// A client id, its filter, and the slip that keeps that from matching.
type NearMiss = (Arc<str>, String, &'static str);

impl Router {
    /// The rights of a client, which need not exist.
    pub(crate) fn rights_of(&self, client_id: &str, identity: &Identity) -> Option<Rights> {
        let listener = self.sessions.get(client_id).and_then(|session| session.lock().listener);
        self.subscriptions.rights_of(&client_id.into(), identity, listener)
    }

    /// Why the message would be refused before any subscriber is asked.
    pub(crate) fn check_publish(
        &self,
        message: &MessageRef<'_>,
        rights: Option<&Rights>,
    ) -> Result<(), Refusal> {
        self.check_message(message)?;
        rights
            .map_or(Ok(()), |rights| rights.check_write(message.topic))
            .map_err(Refusal::Denied)?;
        if message.retain { self.retained.check_room(message, &self.cx) } else { Ok(()) }
    }

    /// Everyone whose filter matches, and the `subscriber` even if none of its does.
    pub(crate) fn foresee(
        &self,
        message: MessageRef<'_>,
        publisher: Option<&str>,
        subscriber: Option<&str>,
        now: Time,
    ) -> Vec<Receiver> {
        let mut route = Route::default();
        self.subscriptions.update_route(&mut route, message.topic, publisher);
        let mut incoming = Incoming::new(message, None, &self.cx.envelopes, now);
        let mut ask =
            |mut to: Recipient<'_>, options: &DeliveryOptions, tx: &mut Transaction<'_>| {
                let name = to.queue().name().clone();
                (name, Fate::Offered(options.qos, forecast(to, &mut incoming, options, tx)))
            };

        let mut receivers = Vec::new();
        let mut add = |group: Option<&Arc<str>>, (name, fate)| {
            receivers.push(Receiver { name, group: group.cloned(), fate })
        };
        for target in &route.sessions {
            let tx = &mut self.cx.begin(now);
            add(
                None,
                ask(Recipient::Session(&mut target.session.lock()), &target.options(&message), tx),
            );
        }
        for (session, denial) in &route.denied {
            add(None, (session.client_id.clone(), Fate::Denied(denial.clone())));
        }
        let asked_about = subscriber.and_then(|id| self.sessions.get(id));
        for group in &route.groups {
            let chosen =
                group.with_recipient(&message, (false, Some(0)), &mut self.cx.begin(now), &mut ask);
            let chosen =
                chosen.unwrap_or_else(|denial| (group.filter.clone(), Fate::Denied(denial)));
            if let Some(member) = asked_about
                .as_ref()
                .filter(|member| member.client_id != chosen.0 && group.member(member.key).is_some())
            {
                // What waits in the group's own queue goes to whichever member can take it first.
                let turn =
                    if chosen.0 == group.filter { chosen.1.clone() } else { Fate::OtherMember };
                let fate =
                    member.lock().check_read(message.topic).map_or_else(Fate::Denied, |()| turn);
                add(Some(&group.filter), (member.client_id.clone(), fate));
            }
            add(Some(&group.filter), chosen);
        }

        let is_listed = |receivers: &[Receiver], id: &str| {
            receivers.iter().any(|each| *each.name == *id && each.group.is_none())
        };
        // The route leaves out a session whose filter matches for one reason only.
        if let Some(id) = publisher.filter(|id| {
            !is_listed(&receivers, id) && !self.matching_filters(id, message.topic).is_empty()
        }) {
            receivers.push(Receiver { name: id.into(), group: None, fate: Fate::NoLocal });
        }
        if let Some(id) = subscriber.filter(|id| !receivers.iter().any(|each| *each.name == **id)) {
            let fate = if asked_about.is_some() { Fate::NoMatch } else { Fate::NoSession };
            receivers.push(Receiver { name: id.into(), group: None, fate });
        }
        receivers
    }

    /// Leaves out the shared ones.
    pub(crate) fn matching_filters(&self, client_id: &str, name: &str) -> Vec<String> {
        self.filters(client_id, |filter| {
            topic::split_shared(filter).is_none() && topic::matches(filter, name)
        })
    }

    /// With them comes whether the search was cut short.
    pub(crate) fn near_misses(
        &self,
        name: &str,
        subscriber: Option<&str>,
    ) -> (Vec<NearMiss>, bool) {
        let sessions: Vec<Arc<Session>> = subscriber
            .map_or_else(|| self.sessions.all(), |id| self.sessions.get(id).into_iter().collect());
        let (mut found, deadline) = (Vec::new(), Instant::now() + NEAR_MISS_TIME);
        for session in sessions {
            for filter in filters_of(&session, |_| true) {
                if found.len() == MAX_NEAR_MISSES || Instant::now() > deadline {
                    return (found, true);
                }
                found.extend(
                    near_miss(&filter, name, subscriber.is_some())
                        .map(|why| (session.client_id.clone(), filter, why)),
                );
            }
        }
        (found, false)
    }
}
