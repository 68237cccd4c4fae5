//! What a wait asks of a payload.

use std::fmt;

use bytes::Bytes;
use caddis_codec::wire::Quoted;
use serde_json::Value;

use super::happening::show_payload;

pub(crate) enum Content {
    Exactly(Bytes),
    Contains(String),
    /// The path of a JSON field, and its value.
    Field(String, Value),
}

impl Content {
    pub(super) fn is_in(&self, payload: &[u8]) -> bool {
        match self {
            Self::Exactly(wanted) => wanted == payload,
            Self::Contains(part) => String::from_utf8_lossy(payload).contains(part),
            Self::Field(path, wanted) => serde_json::from_slice(payload).is_ok_and(|whole| {
                field(&whole, path).is_some_and(|found| are_equal(found, wanted))
            }),
        }
    }
}

/// A path is names and indices with dots between, or a JSON Pointer. A key that has dots itself comes first.
fn field<'a>(whole: &'a Value, path: &str) -> Option<&'a Value> {
    let step = |value: &'a Value, name: &str| {
        value.get(name).or_else(|| value.get(name.parse::<usize>().ok()?))
    };
    if path.is_empty() || path.starts_with('/') {
        whole.pointer(path)
    } else {
        whole.get(path).or_else(|| path.split('.').try_fold(whole, step))
    }
}

/// JSON makes no difference between 21 and 21.0.
fn are_equal(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Number(one), Value::Number(other)) if one.is_f64() || other.is_f64() => {
            one.as_f64() == other.as_f64()
        }
        (Value::Array(one), Value::Array(other)) => {
            one.len() == other.len()
                && one.iter().zip(other).all(|(one, other)| are_equal(one, other))
        }
        (Value::Object(one), Value::Object(other)) => {
            let is_in_other =
                |(key, one)| other.get::<String>(key).is_some_and(|other| are_equal(one, other));
            one.len() == other.len() && one.iter().all(is_in_other)
        }
        _ => one == other,
    }
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exactly(payload) => write!(f, "the payload {}", show_payload(payload)),
            Self::Contains(part) => write!(f, "{} in its payload", Quoted(part)),
            Self::Field(path, value) => write!(f, "{} = {value}", Quoted(path)),
        }
    }
}
