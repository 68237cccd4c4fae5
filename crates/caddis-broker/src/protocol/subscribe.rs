//! SUBSCRIBE and UNSUBSCRIBE.

use std::num::NonZeroU32;

use caddis_codec::{
    Packet, Property, QoS, ReasonCode, SubAck, Subscribe, SubscriptionOptions, Unsubscribe, topic,
};

use super::Common;
use super::active::Active;
use super::intake::Turn;
use crate::config::Mqtt;
use crate::events::{Advice, CloseCause, Event, Refusal, Request};

/// What one filter counts for in a turn, where a delivery counts for one.
const FILTER_WORK: usize = 16;

impl Active {
    /// Other partitions hear of no filter that the settings or the rules refuse.
    pub(super) fn allowed_filters<'a>(
        &self,
        common: &Common,
        subscribe: &'a Subscribe,
    ) -> impl Iterator<Item = &'a str> {
        let router = common.router();
        let is_allowed = |filter: &&str| {
            check_filter(&router.cx.config.mqtt, filter).is_ok()
                && router.check_subscription(&self.session, filter).is_ok()
        };
        subscribe.filters.iter().map(|(filter, _)| filter.as_str()).filter(is_allowed)
    }

    pub(super) fn subscribe(
        &mut self,
        common: &Common,
        subscribe: &Subscribe,
        turn: &mut Turn<'_>,
    ) -> Result<(), CloseCause> {
        let router = common.router();
        let mqtt = &router.cx.config.mqtt;
        let identifier = subscribe.properties.iter().find_map(|property| match property {
            Property::SubscriptionIdentifier(identifier) => NonZeroU32::new(identifier),
            _ => None,
        });
        // A 5.0 client has been told what is off, so to use it is a protocol error (section 3.2.2.3).
        if identifier.is_some() && !mqtt.subscription_identifiers {
            return Err(Refusal::IdentifiersOff.into());
        }
        if common.is_v5() {
            subscribe.filters.iter().try_for_each(|(filter, _)| check_features(mqtt, filter))?;
        }

        let mut first_refusal = None;
        let mut reasons = Vec::with_capacity(subscribe.filters.len());
        for (filter, asked) in &subscribe.filters {
            let options = SubscriptionOptions { qos: asked.qos.min(mqtt.max_qos), ..*asked };
            let options = common.bridging.amend(filter, options);
            let outcome = check_filter(mqtt, filter)
                .and_then(|()| {
                    common.services.access.check(common.client_id(), Request::Subscribe, filter)
                })
                .and_then(|()| {
                    let mut tx = router.cx.begin(turn.now);
                    router.subscribe(&self.session, filter, options, identifier, &mut tx)?;
                    tx.confirm_ownership();
                    self.waits_for.raise(tx.commit());
                    Ok(())
                });
            reasons.push(
                outcome
                    .as_ref()
                    .map_or_else(Refusal::reason_code, |()| ReasonCode::granted(options.qos)),
            );
            if let Err(cause) = outcome {
                first_refusal.get_or_insert_with(|| cause.clone());
                let (client_id, peer) = (common.client_id(), common.peer);
                common.report(&Event::Refused {
                    client_id,
                    peer,
                    request: Request::Subscribe,
                    topic: filter,
                    cause,
                });
            }
        }
        turn.work += FILTER_WORK * reasons.len();
        self.reply_explaining(common, first_refusal.as_ref(), |properties| {
            Packet::SubAck(SubAck {
                packet_id: subscribe.packet_id,
                reasons: reasons.clone(),
                properties,
            })
        })?;

        // What the new subscriptions bring follows the SUBACK, and comes before the next packet's effects.
        let filters = subscribe.filters.iter().map(|(filter, _)| filter.as_str());
        router.start_sharing(&self.session, filters, &mut router.cx.begin(turn.now));
        turn.work += self.fill_output(router, turn.now);
        for ((filter, _), reason) in subscribe.filters.iter().zip(reasons) {
            if let Some(qos) = QoS::from_u8(reason.as_u8()) {
                common.report(&Event::Subscribed { client_id: common.client_id(), filter, qos });
                if let Some(advice) = Advice::on_topic(filter) {
                    let client_id = Some(common.client_id());
                    common.report(&Event::Advised { client_id, topic: filter, advice });
                }
            }
        }
        Ok(())
    }

    pub(super) fn unsubscribe(
        &mut self,
        common: &Common,
        unsubscribe: &Unsubscribe,
        turn: &mut Turn<'_>,
    ) -> Result<(), CloseCause> {
        let router = common.router();
        let outcome = |filter: &String| {
            let mut tx = router.cx.begin(turn.now);
            let existed = router.unsubscribe(&self.session, filter, &mut tx);
            self.waits_for.raise(tx.commit());
            if !existed {
                return ReasonCode::NO_SUBSCRIPTION_EXISTED;
            }
            common.report(&Event::Unsubscribed { client_id: common.client_id(), filter });
            ReasonCode::SUCCESS
        };
        let reasons: Vec<ReasonCode> = unsubscribe.filters.iter().map(outcome).collect();
        let mut tx = router.cx.begin(turn.now);
        let replays = self.session.lock().end_unsubscribed_replays(&mut tx);
        tx.confirm_ownership();
        self.waits_for.raise(tx.commit());
        turn.work += FILTER_WORK * reasons.len() + replays;
        let unsuback = SubAck { packet_id: unsubscribe.packet_id, reasons, ..SubAck::default() };
        self.reply(|output| common.put(&Packet::UnsubAck(unsuback), output))
    }
}

/// Whether the settings let anyone subscribe to it.
pub(crate) fn check_filter(mqtt: &Mqtt, filter: &str) -> Result<(), Refusal> {
    check_features(mqtt, filter)?;
    let is_listed = mqtt.refused_filters.iter().any(|listed| listed == filter);
    if is_listed { Err(Refusal::FilterListed) } else { Ok(()) }
}

fn check_features(mqtt: &Mqtt, filter: &str) -> Result<(), Refusal> {
    if !mqtt.shared_subscriptions && topic::split_shared(filter).is_some() {
        Err(Refusal::SharedOff)
    } else if !mqtt.wildcard_subscriptions && filter.contains(['+', '#']) {
        Err(Refusal::WildcardsOff)
    } else {
        Ok(())
    }
}
