//! SUBSCRIBE, UNSUBSCRIBE and their acknowledgements.

use super::{Reader, Trace};
use crate::property::Place;
use crate::rule::{self, Rule};
use crate::{
    Error, PacketType, QoS, RetainHandling, SubAck, Subscribe, SubscriptionOptions, Unsubscribe,
    Version, topic,
};

const FILTER_FIELD: &str = "Topic Filter";

impl<T: Trace> Reader<'_, T> {
    pub(super) fn subscribe(&mut self) -> Result<Subscribe, Error> {
        let packet_id = self.packet_id(rule::PACKET_ID)?;
        let properties = self.owned_properties(Place::Packet(PacketType::Subscribe))?;
        let filters = self.one_or_more(FILTER_FIELD, rule::SUBSCRIBE_EMPTY, |reader| {
            let filter = reader.text_field(FILTER_FIELD, topic::check_filter)?;
            Ok((filter.to_owned(), reader.subscription_options(filter)?))
        })?;
        Ok(Subscribe { packet_id, filters, properties })
    }

    pub(super) fn unsubscribe(&mut self) -> Result<Unsubscribe, Error> {
        let packet_id = self.packet_id(rule::PACKET_ID)?;
        let properties = self.owned_properties(Place::Packet(PacketType::Unsubscribe))?;
        let filters = self.one_or_more(FILTER_FIELD, rule::UNSUBSCRIBE_EMPTY, |reader| {
            reader.text_field(FILTER_FIELD, topic::check_filter).map(str::to_owned)
        })?;
        Ok(Unsubscribe { packet_id, filters, properties })
    }

    pub(crate) fn count_filters(&mut self, packet_type: PacketType) -> usize {
        if self.two_bytes("Packet Identifier").is_err()
            || self.properties(Place::Packet(packet_type), |_, _| {}).is_err()
        {
            return 0;
        }
        let has_options = packet_type == PacketType::Subscribe;
        let mut skip_one = || {
            self.binary(FILTER_FIELD).is_ok() && (!has_options || self.byte(FILTER_FIELD).is_ok())
        };
        (0..).take_while(|_| skip_one()).count()
    }

    pub(super) fn suback(&mut self, packet_type: PacketType) -> Result<SubAck, Error> {
        let packet_id = self.packet_id(rule::SUBACK_PACKET_ID)?;
        let properties = self.owned_properties(Place::Packet(packet_type))?;
        let rule = match packet_type {
            PacketType::SubAck => rule::SUBACK_EMPTY,
            _ if self.is_v5() => rule::reason_code(packet_type),
            _ => return Ok(SubAck { packet_id, ..SubAck::default() }),
        };
        let reasons =
            self.one_or_more(self.reason_field(), rule, |reader| reader.reason_code(packet_type))?;
        Ok(SubAck { packet_id, reasons, properties })
    }

    fn one_or_more<I>(
        &mut self,
        field: &'static str,
        rule: Rule,
        mut read: impl FnMut(&mut Self) -> Result<I, Error>,
    ) -> Result<Vec<I>, Error> {
        if self.is_done() {
            return Err(self.error(
                rule,
                field,
                self.at(),
                "is missing: there must be at least one",
            ));
        }
        let mut items = Vec::new();
        while !self.is_done() {
            items.push(read(self)?);
        }
        Ok(items)
    }

    fn subscription_options(&mut self, filter: &str) -> Result<SubscriptionOptions, Error> {
        const FIELD: &str = "Subscription Options";
        let start = self.at();
        // MQTT 3.1 ignores the bits that it has no use for.
        let used = if self.version == Version::V3_1 { 0b11 } else { u8::MAX };
        let byte = self.byte(FIELD)? & used;
        let refuse = |rule: Rule, problem: &str| Err(self.error(rule, FIELD, start, problem));

        let reserved = if self.is_v5() { 0b1100_0000 } else { 0b1111_1100 };
        if byte & reserved != 0 {
            return refuse(rule::OPTIONS_RESERVED, "have a reserved bit set");
        }
        let Some(qos) = QoS::from_u8(byte & 3) else {
            return refuse(rule::OPTIONS_VALUE, "ask for QoS 3");
        };
        let retain_handling = match byte >> 4 {
            0 => RetainHandling::Always,
            1 => RetainHandling::IfNew,
            2 => RetainHandling::Never,
            _ => return refuse(rule::OPTIONS_VALUE, "ask for Retain Handling 3"),
        };
        let (no_local, retain_as_published) = (byte & 4 != 0, byte & 8 != 0);
        if no_local && topic::split_shared(filter).is_some() {
            return refuse(rule::SHARED_NO_LOCAL, "set No Local on a shared subscription");
        }
        let options = SubscriptionOptions { qos, no_local, retain_as_published, retain_handling };
        self.note(start, FIELD, || show_options(options));
        Ok(options)
    }
}

fn show_options(options: SubscriptionOptions) -> String {
    let mut words = format!("QoS {}", options.qos);
    if options.no_local {
        words.push_str(", No Local");
    }
    if options.retain_as_published {
        words.push_str(", Retain As Published");
    }
    words.push_str(match options.retain_handling {
        RetainHandling::Always => "",
        RetainHandling::IfNew => ", retained messages only if the subscription is new",
        RetainHandling::Never => ", no retained messages",
    });
    words
}
