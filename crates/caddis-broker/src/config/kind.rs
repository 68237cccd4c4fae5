//! The kinds of value that a key can take.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use caddis_codec::wire::Quoted;
use caddis_codec::{QoS, topic};
use toml::Value;

pub(super) trait Kind<T> {
    /// The error is worded to follow the name of the key.
    fn parse(&self, value: &Value) -> Result<T, String>;
    fn show(&self, value: &T) -> Option<Value>;
}

pub(super) fn must_be(wanted: &str, found: &Value) -> String {
    let found = match found {
        Value::String(text) => Quoted(text).to_string(),
        Value::Array(_) => "a list".to_owned(),
        Value::Table(_) => "a table".to_owned(),
        _ => found.to_string(),
    };
    format!("must be {wanted}, not {found}")
}

pub(super) struct Flag;

impl Kind<bool> for Flag {
    fn parse(&self, value: &Value) -> Result<bool, String> {
        value.as_bool().ok_or_else(|| must_be("true or false", value))
    }

    fn show(&self, value: &bool) -> Option<Value> {
        Some(Value::Boolean(*value))
    }
}

pub(super) struct Count(pub(super) RangeInclusive<i64>);

impl<T: Copy + TryFrom<i64> + TryInto<i64>> Kind<T> for Count {
    fn parse(&self, value: &Value) -> Result<T, String> {
        let number = value.as_integer().filter(|number| self.0.contains(number));
        number.and_then(|number| T::try_from(number).ok()).ok_or_else(|| {
            must_be(&format!("a whole number from {} to {}", self.0.start(), self.0.end()), value)
        })
    }

    fn show(&self, value: &T) -> Option<Value> {
        Some(Value::Integer((*value).try_into().unwrap_or(i64::MAX)))
    }
}

pub(super) struct Level;

impl Kind<QoS> for Level {
    fn parse(&self, value: &Value) -> Result<QoS, String> {
        let number = value.as_integer().and_then(|number| u8::try_from(number).ok());
        number.and_then(QoS::from_u8).ok_or_else(|| must_be("0, 1 or 2", value))
    }

    fn show(&self, value: &QoS) -> Option<Value> {
        Some(Value::Integer(*value as i64))
    }
}

/// A number of bytes, bare or with a unit.
pub(super) struct Size(pub(super) RangeInclusive<usize>);

impl Kind<usize> for Size {
    fn parse(&self, value: &Value) -> Result<usize, String> {
        let bytes = match value {
            Value::Integer(bytes) => u64::try_from(*bytes).ok(),
            Value::String(text) => text.trim().parse().ok().as_ref().map(ByteSize::as_u64),
            _ => None,
        };
        let bytes =
            bytes.ok_or_else(|| must_be("a size such as \"512KiB\" or \"16MiB\"", value))?;
        match usize::try_from(bytes).unwrap_or(usize::MAX) {
            bytes if bytes < *self.0.start() => {
                Err(must_be(&format!("at least {}", show_size(*self.0.start())), value))
            }
            bytes if bytes > *self.0.end() => {
                Err(must_be(&format!("at most {}", show_size(*self.0.end())), value))
            }
            bytes => Ok(bytes),
        }
    }

    fn show(&self, value: &usize) -> Option<Value> {
        Some(Value::String(show_size(*value)))
    }
}

fn show_size(bytes: usize) -> String {
    let exact = |(shift, _): &(u32, &str)| bytes != 0 && bytes.trailing_zeros() >= *shift;
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    let (shift, unit) = units.into_iter().find(exact).unwrap_or((0, "B"));
    format!("{}{unit}", bytes >> shift)
}

/// A length of time, with a unit or in bare seconds.
pub(super) struct Span(pub(super) RangeInclusive<Duration>);

impl Kind<Duration> for Span {
    fn parse(&self, value: &Value) -> Result<Duration, String> {
        let span = match value {
            Value::Integer(seconds) => u64::try_from(*seconds).ok().map(Duration::from_secs),
            Value::String(text) => humantime::parse_duration(text.trim()).ok(),
            _ => None,
        };
        let span = span.ok_or_else(|| must_be("a time such as \"500ms\" or \"10s\"", value))?;
        if !self.0.contains(&span) {
            let [from, to] = [*self.0.start(), *self.0.end()].map(humantime::format_duration);
            return Err(must_be(&format!("from {from} to {to}"), value));
        }
        Ok(span)
    }

    fn show(&self, value: &Duration) -> Option<Value> {
        Some(Value::String(humantime::format_duration(*value).to_string()))
    }
}

/// One of a few words.
pub(super) struct Words<T: 'static>(pub(super) &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Kind<T> for Words<T> {
    fn parse(&self, value: &Value) -> Result<T, String> {
        let given = value.as_str().unwrap_or_default();
        let found = self.0.iter().find(|(word, _)| word.eq_ignore_ascii_case(given));
        found.map(|(_, meaning)| *meaning).ok_or_else(|| {
            let words: Vec<String> = self.0.iter().map(|(word, _)| format!("{word:?}")).collect();
            must_be(&format!("one of {}", words.join(", ")), value)
        })
    }

    fn show(&self, value: &T) -> Option<Value> {
        let (word, _) = self.0.iter().find(|(_, meaning)| meaning == value)?;
        Some(Value::from(*word))
    }
}

/// A line of text that fits in a packet.
pub(super) struct Text;

impl Kind<String> for Text {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let fits =
            |text: &&str| (1..=1024).contains(&text.len()) && !text.contains(char::is_control);
        let text = value.as_str().filter(fits).map(str::to_owned);
        text.ok_or_else(|| must_be("one line of text in quotes, of 1 to 1024 bytes", value))
    }

    fn show(&self, value: &String) -> Option<Value> {
        Some(Value::from(value.as_str()))
    }
}

pub(super) struct TopicName;

impl Kind<String> for TopicName {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let name = Text.parse(value)?;
        topic::validate_name(&name).map_err(|error| format!("is not valid: {error}"))?;
        Ok(name)
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

pub(super) struct Filters;

impl Kind<Vec<String>> for Filters {
    fn parse(&self, value: &Value) -> Result<Vec<String>, String> {
        const WANTED: &str = "a list of topic filters such as [\"a/#\"]";
        let parse_one = |item: &Value| {
            let filter = item.as_str().ok_or_else(|| must_be(WANTED, item))?;
            topic::validate_filter(filter).map_err(|error| format!("is not valid: {error}"))?;
            Ok(filter.to_owned())
        };
        value.as_array().ok_or_else(|| must_be(WANTED, value))?.iter().map(parse_one).collect()
    }

    fn show(&self, value: &Vec<String>) -> Option<Value> {
        Some(Value::from(value.clone()))
    }
}

pub(super) struct Optional<K>(pub(super) K);

impl<T, K: Kind<T>> Kind<Option<T>> for Optional<K> {
    fn parse(&self, value: &Value) -> Result<Option<T>, String> {
        self.0.parse(value).map(Some)
    }

    fn show(&self, value: &Option<T>) -> Option<Value> {
        self.0.show(value.as_ref()?)
    }
}
