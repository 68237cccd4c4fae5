//! A message as JSON.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use caddis_codec::{Properties, Property, QoS, topic};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ApiError;
use crate::message::{Message, MessageRef, Time};

/// A message. A request gives `payload` or `payload_base64`, or neither for an empty one.
#[doc(hidden)]
#[derive(Default, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Message)]
pub struct MessageBody {
    /// The topic name.
    #[schema(example = "greenhouse/air")]
    topic: String,
    /// The payload as text. In a response it is null if the payload is not UTF-8.
    #[schema(example = "21.5")]
    payload: Option<String>,
    /// The payload in base64. A response always has it.
    payload_base64: Option<String>,
    /// 0, 1 or 2.
    #[serde(default)]
    #[schema(maximum = 2)]
    qos: u8,
    /// An empty retained message deletes the one on its topic.
    #[serde(default)]
    retain: bool,
    /// Whether the Payload Format Indicator says UTF-8.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    payload_is_utf8: bool,
    /// The Message Expiry Interval.
    #[serde(skip_serializing_if = "Option::is_none")]
    expiry_seconds: Option<u32>,
    /// The Content Type.
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<String>,
    /// The Response Topic.
    #[serde(skip_serializing_if = "Option::is_none")]
    response_topic: Option<String>,
    /// The Correlation Data, in base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    correlation_data_base64: Option<String>,
    /// Pairs of name and value, in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    user_properties: Vec<(String, String)>,
}

/// A message whose payload may be cut short.
#[derive(Serialize, ToSchema)]
pub(super) struct Preview {
    #[serde(flatten)]
    message: MessageBody,
    /// Of the whole payload.
    size: usize,
    truncated: bool,
}

impl Preview {
    /// `start` has the first bytes of a payload of `size`.
    pub(super) fn new(mut start: MessageRef<'_>, size: usize, now: Time) -> Self {
        let truncated = start.payload.len() < size;
        // Text that was cut within a character is still text.
        if let Some(error) = str::from_utf8(start.payload)
            .err()
            .filter(|error| truncated && error.error_len().is_none())
        {
            start.payload = &start.payload[..error.valid_up_to()];
        }
        Self { message: MessageBody::from(&start.to_message(now)), size, truncated }
    }

    /// The same for a message without properties.
    pub(super) fn bare(topic: &str, (start, size): (&[u8], usize), qos: QoS, retain: bool) -> Self {
        let message =
            MessageRef { topic, properties: &[], payload: start, qos, retain, expires_at: None };
        Self::new(message, size, Time::default())
    }
}

pub(super) fn qos_of(level: u8) -> Result<QoS, ApiError> {
    QoS::from_u8(level).ok_or_else(|| ApiError::field("qos", "must be 0, 1 or 2"))
}

fn from_base64(field: &str, text: Option<&str>) -> Result<Option<Vec<u8>>, ApiError> {
    let decoded = text.map(|text| BASE64_STANDARD.decode(text)).transpose();
    decoded.map_err(|error| ApiError::field(field, format_args!("is not base64: {error}")))
}

impl MessageBody {
    pub(super) fn into_message(mut self) -> Result<Message, ApiError> {
        topic::validate_name(&self.topic).map_err(|error| ApiError::field("topic", error))?;
        let payload: Bytes = match (
            self.payload.take(),
            from_base64("payload_base64", self.payload_base64.as_deref())?,
        ) {
            (Some(text), Some(bytes)) if text.as_bytes() != bytes => {
                return Err(ApiError::field(
                    "payload_base64",
                    "differs from payload; give only one of them",
                ));
            }
            (Some(text), _) => text.into(),
            (None, bytes) => bytes.unwrap_or_default().into(),
        };
        if self.payload_is_utf8 && str::from_utf8(&payload).is_err() {
            return Err(ApiError::field("payload_is_utf8", "is set, and the payload is not UTF-8"));
        }
        let properties = self.properties()?;
        Ok(Message {
            topic: self.topic,
            payload,
            qos: qos_of(self.qos)?,
            retain: self.retain,
            properties,
        })
    }

    fn properties(&self) -> Result<Properties, ApiError> {
        if let Some(name) = &self.response_topic {
            topic::validate_name(name).map_err(|error| ApiError::field("response_topic", error))?;
        }
        let correlation =
            from_base64("correlation_data_base64", self.correlation_data_base64.as_deref())?;
        let single = [
            (
                "payload_is_utf8",
                self.payload_is_utf8.then_some(Property::PayloadFormatIndicator(1)),
            ),
            ("expiry_seconds", self.expiry_seconds.map(Property::MessageExpiryInterval)),
            ("content_type", self.content_type.as_deref().map(Property::ContentType)),
            ("response_topic", self.response_topic.as_deref().map(Property::ResponseTopic)),
            ("correlation_data_base64", correlation.as_deref().map(Property::CorrelationData)),
        ];
        let pairs =
            self.user_properties.iter().map(|(name, value)| Property::UserProperty((name, value)));
        let mut properties = Vec::new();
        for (field, property) in
            single.into_iter().chain(pairs.map(|pair| ("user_properties", Some(pair))))
        {
            Properties::encode(property).map_err(|error| ApiError::field(field, error))?;
            properties.extend(property);
        }
        Properties::encode(properties).map_err(|error| ApiError::field("user_properties", error))
    }
}

impl From<&Message> for MessageBody {
    fn from(message: &Message) -> Self {
        let mut body = Self {
            topic: message.topic.clone(),
            payload: str::from_utf8(&message.payload).ok().map(str::to_owned),
            payload_base64: Some(BASE64_STANDARD.encode(&message.payload)),
            qos: message.qos as u8,
            retain: message.retain,
            ..Self::default()
        };
        for property in message.properties.iter() {
            match property {
                Property::PayloadFormatIndicator(format) => body.payload_is_utf8 = format == 1,
                Property::MessageExpiryInterval(seconds) => body.expiry_seconds = Some(seconds),
                Property::ContentType(text) => body.content_type = Some(text.to_owned()),
                Property::ResponseTopic(name) => body.response_topic = Some(name.to_owned()),
                Property::CorrelationData(data) => {
                    body.correlation_data_base64 = Some(BASE64_STANDARD.encode(data))
                }
                Property::UserProperty((name, value)) => {
                    body.user_properties.push((name.to_owned(), value.to_owned()))
                }
                _ => {}
            }
        }
        body
    }
}
