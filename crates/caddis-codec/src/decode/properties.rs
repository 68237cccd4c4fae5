//! A list of properties, checked for place, repeats and range.

use super::{Reader, Trace};
use crate::explain::count_bytes;
use crate::property::Place;
use crate::rule::{self, Rule};
use crate::{Error, PacketType, Properties, Property, topic};

impl<'a, T: Trace> Reader<'a, T> {
    pub(super) fn owned_properties(&mut self, place: Place) -> Result<Properties, Error> {
        let encoded = self.properties(place, |_, _| {})?;
        Ok(Properties(self.keep(encoded)))
    }

    /// Shows each property and its offset to `visit`, and returns them still encoded. Before 5.0
    /// there are none.
    #[inline]
    pub(super) fn properties(
        &mut self,
        place: Place,
        mut visit: impl FnMut(Property<'a>, usize),
    ) -> Result<&'a [u8], Error> {
        if !self.is_v5() {
            return Ok(&[]);
        }
        let field = if place == Place::Will { "Will Property Length" } else { "Property Length" };
        self.require(field, rule::PROPERTY_LENGTH_MISSING)?;
        let start = self.at();
        let length = self.varint(field)? as usize;
        self.note(start, field, || length.to_string());
        self.within_properties(field, start, length, |reader| {
            let mut seen = 0;
            while !reader.is_done() {
                let offset = reader.at();
                visit(reader.property(place, &mut seen)?, offset);
            }
            Ok(())
        })
    }

    /// `seen` has one bit for each identifier that the list has held so far.
    fn property(&mut self, place: Place, seen: &mut u64) -> Result<Property<'a>, Error> {
        let start = self.at();
        let id = self.byte("Property")?;
        let unknown = |reader: &Self| {
            let problem = format!("0x{id:02X} is not one that MQTT defines");
            reader.error(rule::PROPERTY, "Property", start, problem)
        };
        let (name, section) = Property::describe(id, place).ok_or_else(|| unknown(self))?;
        let Some(section) = section else {
            let problem = format!("is not allowed in {place}");
            return Err(self.error(rule::PROPERTY, name, start, problem));
        };
        let property = Property::read(id, self).map_err(|error| error.at(start))?;
        let property = property.ok_or_else(|| unknown(self))?;

        let own_rule = rule::forbidden_in_v5(section);
        if *seen & 1 << id != 0 && !may_repeat(property, place) {
            return Err(self.error(own_rule, name, start, "appears more than once"));
        }
        *seen |= 1 << id;
        if let Some((rule, problem)) = out_of_range(property, own_rule) {
            let problem = format!("is {}, and {problem}", property.show_value());
            return Err(self.error(rule, name, start, problem));
        }
        self.note(start, name, || match property {
            Property::AuthenticationData(secret) => count_bytes(secret.len()),
            _ => property.show_value(),
        });
        Ok(property)
    }
}

fn may_repeat(property: Property<'_>, place: Place) -> bool {
    match property {
        Property::UserProperty(_) => true,
        Property::SubscriptionIdentifier(_) => place == Place::Packet(PacketType::Publish),
        _ => false,
    }
}

fn out_of_range(property: Property<'_>, own_rule: Rule) -> Option<(Rule, &'static str)> {
    match property {
        Property::PayloadFormatIndicator(2..)
        | Property::RequestProblemInformation(2..)
        | Property::RequestResponseInformation(2..)
        | Property::MaximumQoS(2..)
        | Property::RetainAvailable(2..)
        | Property::WildcardSubscriptionAvailable(2..)
        | Property::SubscriptionIdentifiersAvailable(2..)
        | Property::SharedSubscriptionAvailable(2..) => Some((own_rule, "must be 0 or 1")),
        Property::SubscriptionIdentifier(0)
        | Property::ReceiveMaximum(0)
        | Property::MaximumPacketSize(0) => Some((own_rule, "must be at least 1")),
        Property::TopicAlias(0) => Some((rule::TOPIC_ALIAS, "must be at least 1")),
        Property::ResponseTopic("") => Some((rule::TOPIC_EMPTY, "must not be empty")),
        Property::ResponseTopic(name) if topic::check_name(name).is_err() => {
            Some((rule::RESPONSE_TOPIC, "must not contain a wildcard"))
        }
        _ => None,
    }
}
