//! PUBLISH.

use super::{Reader, Trace};
use crate::explain::show_data;
use crate::property::Place;
use crate::wire::FixedHeader;
use crate::{Error, PacketType, Properties, Property, Publish, QoS, Version, rule, topic};

const TOPIC_FIELD: &str = "Topic Name";

/// A checked PUBLISH that borrows from the bytes it arrived in.
#[derive(Clone, Copy, Debug, Default)]
pub struct PublishRef<'a> {
    /// Empty when a Topic Alias stands for it.
    pub topic: &'a str,
    /// The message.
    pub payload: &'a [u8],
    /// The QoS of this hop.
    pub qos: QoS,
    /// The RETAIN flag.
    pub retain: bool,
    /// The DUP flag.
    pub dup: bool,
    /// 0 at QoS 0.
    pub packet_id: u16,
    /// All properties, encoded, the four below among them.
    pub properties: &'a [u8],
    /// The Topic Alias.
    pub topic_alias: Option<u16>,
    /// The Message Expiry Interval.
    pub expiry_interval: Option<u32>,
    /// Whether the Payload Format Indicator says UTF-8.
    pub claims_utf8: bool,
    /// Whether there is a Subscription Identifier, which only a server may send.
    pub has_subscription_identifier: bool,
}

impl<'a, T: Trace> Reader<'a, T> {
    pub(super) fn owned_publish(&mut self, header: FixedHeader) -> Result<Publish, Error> {
        let publish = self.publish(header)?;
        Ok(Publish {
            topic: publish.topic.to_owned(),
            payload: self.keep(publish.payload),
            qos: publish.qos,
            retain: publish.retain,
            dup: publish.dup,
            packet_id: publish.packet_id,
            properties: Properties(self.keep(publish.properties)),
        })
    }

    // Copying out a result that has just been built stalls the processor.
    #[inline(always)]
    pub(crate) fn publish(&mut self, header: FixedHeader) -> Result<PublishRef<'a>, Error> {
        let Some(qos) = QoS::from_u8(header.flags >> 1 & 3) else {
            return Err(self.error(rule::PUBLISH_QOS, "QoS", 0, "is 3, and must be 0, 1 or 2"));
        };
        let (mut dup, retain) = (header.flags & 8 != 0, header.flags & 1 != 0);
        if dup && qos == QoS::AtMostOnce {
            // MQTT 3.1 gives DUP no meaning at QoS 0, and does not forbid it.
            if self.version != Version::V3_1 {
                return Err(self.error(rule::DUP_AT_QOS_0, "DUP", 0, "is set at QoS 0"));
            }
            dup = false;
        }
        let mut publish = PublishRef { qos, retain, dup, ..PublishRef::default() };

        let topic_start = self.at();
        let may_be_aliased = self.is_v5();
        publish.topic = self.text_field(TOPIC_FIELD, |name| match name {
            "" if may_be_aliased => Ok(()),
            _ => topic::check_name(name),
        })?;
        if qos != QoS::AtMostOnce {
            publish.packet_id = self.packet_id(rule::PACKET_ID)?;
        }
        publish.properties =
            self.properties(Place::Packet(PacketType::Publish), |property, _| match property {
                Property::TopicAlias(alias) => publish.topic_alias = Some(alias),
                Property::MessageExpiryInterval(seconds) => publish.expiry_interval = Some(seconds),
                Property::PayloadFormatIndicator(format) => publish.claims_utf8 = format == 1,
                Property::SubscriptionIdentifier(_) => publish.has_subscription_identifier = true,
                _ => {}
            })?;
        if publish.topic.is_empty() && publish.topic_alias.is_none() {
            let problem = "is empty, and there is no Topic Alias";
            return Err(self.error(rule::TOPIC_EMPTY, TOPIC_FIELD, topic_start, problem));
        }

        let payload_start = self.at();
        publish.payload = self.take_rest();
        self.note(payload_start, "Payload", || show_data(publish.payload));
        Ok(publish)
    }
}
