//! The 5.0 properties: their identifiers, types and places (table 2-4).

use std::fmt;

use bytes::Bytes;

use crate::decode::{Reader, Trace};
use crate::encode::Writer;
use crate::wire::Quoted;
use crate::{Error, PacketType, Version};

/// Where a list of properties stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Packet(PacketType),
    Will,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packet(packet_type) => packet_type.fmt(f),
            Self::Will => f.write_str("a will"),
        }
    }
}

macro_rules! place {
    (Will) => {
        Place::Will
    };
    ($packet:ident) => {
        Place::Packet(PacketType::$packet)
    };
}

/// Each row: identifier, variant and value, the method of `Reader` and `Writer` for that value,
/// the standard's name, and each place with the section that describes the property there.
macro_rules! properties {
    ($(
        $id:literal $variant:ident($value:ty) as $format:ident, $name:literal,
        in $($place:ident $section:literal)|+;
    )+) => {
        /// One 5.0 property. Intervals are in seconds.
        ///
        /// Its `Debug` form leaves out Authentication Data, which may be a secret.
        #[derive(Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Property<'a> {
            $(
                #[doc = concat!(stringify!($id), ": ", $name, ".")]
                $variant($value),
            )+
        }

        impl fmt::Debug for Property<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                if matches!(self, Self::AuthenticationData(_)) {
                    return f.write_str("AuthenticationData(hidden)");
                }
                match self {
                    $(Self::$variant(value) => {
                        f.debug_tuple(stringify!($variant)).field(value).finish()
                    })+
                }
            }
        }

        impl<'a> Property<'a> {
            /// The standard's name for the property.
            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $name,)+
                }
            }

            pub(crate) fn id(&self) -> u8 {
                match self {
                    $(Self::$variant(_) => $id,)+
                }
            }

            /// The name of property `id`, and the section that allows it in `place` if one does.
            pub(crate) fn describe(
                id: u8,
                place: Place,
            ) -> Option<(&'static str, Option<&'static str>)> {
                match id {
                    $($id => Some(($name, match place {
                        $(place!($place) => Some(concat!("section ", $section)),)+
                        _ => None,
                    })),)+
                    _ => None,
                }
            }

            /// Reads the value of property `id`, or nothing if there is no such property.
            pub(crate) fn read(
                id: u8,
                reader: &mut Reader<'a, impl Trace>,
            ) -> Result<Option<Self>, Error> {
                Ok(match id {
                    $($id => Some(Self::$variant(reader.$format($name)?)),)+
                    _ => None,
                })
            }

            pub(crate) fn write(&self, writer: &mut Writer<'_>) -> Result<(), Error> {
                let start = writer.at();
                writer.byte("Property", self.id())?;
                let written = match *self {
                    $(Self::$variant(value) => writer.$format($name, value),)+
                };
                written.map_err(|error| error.at(start))
            }

            /// The value alone, safe to print.
            #[doc(hidden)]
            pub fn show_value(&self) -> String {
                match self {
                    $(Self::$variant(value) => value.show(),)+
                }
            }
        }
    };
}

properties! {
    0x01 PayloadFormatIndicator(u8) as byte, "Payload Format Indicator",
        in Publish "3.3.2.3.2" | Will "3.1.3.2.3";
    0x02 MessageExpiryInterval(u32) as four_bytes, "Message Expiry Interval",
        in Publish "3.3.2.3.3" | Will "3.1.3.2.4";
    0x03 ContentType(&'a str) as string, "Content Type",
        in Publish "3.3.2.3.9" | Will "3.1.3.2.5";
    0x08 ResponseTopic(&'a str) as string, "Response Topic",
        in Publish "3.3.2.3.5" | Will "3.1.3.2.6";
    0x09 CorrelationData(&'a [u8]) as binary, "Correlation Data",
        in Publish "3.3.2.3.6" | Will "3.1.3.2.7";
    0x0B SubscriptionIdentifier(u32) as varint, "Subscription Identifier",
        in Publish "3.3.2.3.8" | Subscribe "3.8.2.1.2";
    0x11 SessionExpiryInterval(u32) as four_bytes, "Session Expiry Interval",
        in Connect "3.1.2.11.2" | ConnAck "3.2.2.3.2" | Disconnect "3.14.2.2.2";
    0x12 AssignedClientIdentifier(&'a str) as string, "Assigned Client Identifier",
        in ConnAck "3.2.2.3.7";
    0x13 ServerKeepAlive(u16) as two_bytes, "Server Keep Alive",
        in ConnAck "3.2.2.3.14";
    0x15 AuthenticationMethod(&'a str) as string, "Authentication Method",
        in Connect "3.1.2.11.9" | ConnAck "3.2.2.3.17" | Auth "3.15.2.2.2";
    0x16 AuthenticationData(&'a [u8]) as binary, "Authentication Data",
        in Connect "3.1.2.11.10" | ConnAck "3.2.2.3.18" | Auth "3.15.2.2.3";
    0x17 RequestProblemInformation(u8) as byte, "Request Problem Information",
        in Connect "3.1.2.11.7";
    0x18 WillDelayInterval(u32) as four_bytes, "Will Delay Interval",
        in Will "3.1.3.2.2";
    0x19 RequestResponseInformation(u8) as byte, "Request Response Information",
        in Connect "3.1.2.11.6";
    0x1A ResponseInformation(&'a str) as string, "Response Information",
        in ConnAck "3.2.2.3.15";
    0x1C ServerReference(&'a str) as string, "Server Reference",
        in ConnAck "3.2.2.3.16" | Disconnect "3.14.2.2.5";
    0x1F ReasonString(&'a str) as string, "Reason String",
        in ConnAck "3.2.2.3.9" | PubAck "3.4.2.2.2" | PubRec "3.5.2.2.2" | PubRel "3.6.2.2.2"
        | PubComp "3.7.2.2.2" | SubAck "3.9.2.1.2" | UnsubAck "3.11.2.1.2"
        | Disconnect "3.14.2.2.3" | Auth "3.15.2.2.4";
    0x21 ReceiveMaximum(u16) as two_bytes, "Receive Maximum",
        in Connect "3.1.2.11.3" | ConnAck "3.2.2.3.3";
    0x22 TopicAliasMaximum(u16) as two_bytes, "Topic Alias Maximum",
        in Connect "3.1.2.11.5" | ConnAck "3.2.2.3.8";
    0x23 TopicAlias(u16) as two_bytes, "Topic Alias",
        in Publish "3.3.2.3.4";
    0x24 MaximumQoS(u8) as byte, "Maximum QoS",
        in ConnAck "3.2.2.3.4";
    0x25 RetainAvailable(u8) as byte, "Retain Available",
        in ConnAck "3.2.2.3.5";
    0x26 UserProperty((&'a str, &'a str)) as string_pair, "User Property",
        in Connect "3.1.2.11.8" | ConnAck "3.2.2.3.10" | Publish "3.3.2.3.7" | Will "3.1.3.2.8"
        | PubAck "3.4.2.2.3" | PubRec "3.5.2.2.3" | PubRel "3.6.2.2.3" | PubComp "3.7.2.2.3"
        | Subscribe "3.8.2.1.3" | SubAck "3.9.2.1.3" | Unsubscribe "3.10.2.1.2"
        | UnsubAck "3.11.2.1.3" | Disconnect "3.14.2.2.4" | Auth "3.15.2.2.5";
    0x27 MaximumPacketSize(u32) as four_bytes, "Maximum Packet Size",
        in Connect "3.1.2.11.4" | ConnAck "3.2.2.3.6";
    0x28 WildcardSubscriptionAvailable(u8) as byte, "Wildcard Subscription Available",
        in ConnAck "3.2.2.3.11";
    0x29 SubscriptionIdentifiersAvailable(u8) as byte, "Subscription Identifiers Available",
        in ConnAck "3.2.2.3.12";
    0x2A SharedSubscriptionAvailable(u8) as byte, "Shared Subscription Available",
        in ConnAck "3.2.2.3.13";
}

trait Show {
    fn show(&self) -> String;
}

macro_rules! show {
    ($($value:ty)|+, |$this:ident| $text:expr) => {
        $(impl Show for $value {
            fn show(&self) -> String {
                let $this = self;
                $text
            }
        })+
    };
}

show!(u8 | u16 | u32, |number| number.to_string());
show!(&str, |text| Quoted(text).to_string());
show!(&[u8], |data| crate::explain::show_data(data));
show!((&str, &str), |pair| format!("{} = {}", Quoted(pair.0), Quoted(pair.1)));

/// The properties of a packet, in order. They stay encoded, and are read as they are iterated.
///
/// ```
/// use caddis_codec::{Properties, Property};
///
/// let properties = Properties::encode([Property::ContentType("text/plain")])?;
/// assert_eq!(properties.iter().next(), Some(Property::ContentType("text/plain")));
/// # Ok::<(), caddis_codec::Error>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Properties(pub(crate) Bytes);

impl Properties {
    /// No properties.
    pub const fn new() -> Self {
        Self(Bytes::new())
    }

    /// Makes a list. Fails for a value that MQTT cannot carry, such as a string of over 65,535
    /// bytes. Whether the list suits a packet is checked when that packet is encoded.
    pub fn encode<'a>(properties: impl IntoIterator<Item = Property<'a>>) -> Result<Self, Error> {
        let mut encoded = Vec::new();
        let mut writer = Writer::new(&mut encoded, Version::V5);
        for property in properties {
            property.write(&mut writer)?;
        }
        Ok(Self(encoded.into()))
    }

    /// Each property, in the order of the packet.
    pub fn iter(&self) -> impl Iterator<Item = Property<'_>> {
        crate::wire::properties(&self.0)
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The encoded properties, without their Property Length.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Properties {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
