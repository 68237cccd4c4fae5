//! What an accepted client is told about the broker.

use caddis_codec::{ConnAck, MAX_PACKET_SIZE, Packet, Property, QoS, ReasonCode};

use super::Common;
use super::connect::Admission;
use crate::events::CloseCause;
use crate::session::Output;

impl Common {
    /// The Server Keep Alive, if the client must be given one. Before 5.0 it could not be told.
    pub(super) fn imposed_keep_alive(&self, asked: u16) -> Option<u16> {
        let longest = self.router().cx.config.mqtt.max_keepalive?.as_secs();
        let longest = u16::try_from(longest).unwrap_or(u16::MAX);
        (self.is_v5() && (asked == 0 || asked > longest)).then_some(longest)
    }

    pub(super) fn put_connack(
        &self,
        admission: &Admission,
        session_present: bool,
        output: &mut Output,
    ) -> Result<(), CloseCause> {
        let build = |properties| {
            Packet::ConnAck(ConnAck { session_present, reason: ReasonCode::SUCCESS, properties })
        };
        if !self.is_v5() {
            return self.put_fitting(&[], 0, output, build);
        }
        let config = &self.router().cx.config;
        let (limits, mqtt) = (&config.limits, &config.mqtt);
        let method = admission.exchange.as_ref().map(|exchange| exchange.method_name());
        let max_packet_size = limits.max_packet_size;
        let required = [
            admission.assigned_id.then(|| Property::AssignedClientIdentifier(self.client_id())),
            self.imposed_keep_alive(admission.options.keep_alive).map(Property::ServerKeepAlive),
            method.map(Property::AuthenticationMethod),
            (!admission.auth_data.is_empty())
                .then(|| Property::AuthenticationData(&admission.auth_data)),
            (mqtt.max_qos != QoS::ExactlyOnce).then_some(Property::MaximumQoS(mqtt.max_qos as u8)),
            (!mqtt.retain).then_some(Property::RetainAvailable(0)),
            (!mqtt.wildcard_subscriptions).then_some(Property::WildcardSubscriptionAvailable(0)),
            (!mqtt.subscription_identifiers)
                .then_some(Property::SubscriptionIdentifiersAvailable(0)),
            (!mqtt.shared_subscriptions).then_some(Property::SharedSubscriptionAvailable(0)),
        ];
        // A client with a tiny Maximum Packet Size gets in without these.
        let response = admission.options.response_information.then(|| self.response_topic());
        let optional = [
            (limits.receive_maximum != u16::MAX)
                .then_some(Property::ReceiveMaximum(limits.receive_maximum)),
            (max_packet_size < MAX_PACKET_SIZE)
                .then_some(Property::MaximumPacketSize(max_packet_size as u32)),
            (limits.max_topic_aliases > 0)
                .then_some(Property::TopicAliasMaximum(limits.max_topic_aliases)),
            response.as_deref().map(Property::ResponseInformation),
        ];
        let properties: Vec<Property<'_>> =
            required.into_iter().chain(optional).flatten().collect();
        self.put_fitting(&properties, required.iter().flatten().count(), output, build)
    }

    /// One level for each client: what would be a wildcard or a separator is percent-encoded.
    fn response_topic(&self) -> String {
        let mut topic = format!("{}/", self.router().cx.config.mqtt.response_prefix);
        for character in self.client_id().chars() {
            match character {
                '%' | '/' | '+' | '#' => topic += &format!("%{:02X}", character as u8),
                _ => topic.push(character),
            }
        }
        topic
    }
}
