//! The kinds of value that a key can take.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use caddis_codec::wire::Quoted;
use caddis_codec::{QoS, topic};
use toml::Value;

use super::{SyncMode, split_address};

pub(super) trait Kind<T> {
    /// The error is worded to follow the name of the key.
    fn parse(&self, value: &Value) -> Result<T, String>;
    fn show(&self, value: &T) -> Option<Value>;
    /// Makes a path relative to the file that it was read from.
    fn anchor(&self, _value: &mut T, _directory: &Path) {}
    fn is_secret(&self) -> bool {
        false
    }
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

/// The word `always`, or a length of time.
pub(super) struct AlwaysOr(pub(super) Span);

impl Kind<SyncMode> for AlwaysOr {
    fn parse(&self, value: &Value) -> Result<SyncMode, String> {
        if value.as_str().is_some_and(|word| word.eq_ignore_ascii_case("always")) {
            return Ok(SyncMode::Always);
        }
        self.0
            .parse(value)
            .map(SyncMode::Every)
            .map_err(|_| must_be("\"always\", or an interval such as \"1s\"", value))
    }

    fn show(&self, value: &SyncMode) -> Option<Value> {
        match value {
            SyncMode::Always => Some(Value::from("always")),
            SyncMode::Every(interval) => self.0.show(interval),
        }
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
        checked_text(value, topic::validate_name)
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

pub(super) struct Filter;

impl Kind<String> for Filter {
    fn parse(&self, value: &Value) -> Result<String, String> {
        checked_text(value, topic::validate_filter)
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

/// A host and a port.
pub(super) struct Address;

impl Kind<String> for Address {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let text =
            value.as_str().filter(|text| split_address(text).is_ok_and(|(_, port)| port.is_some()));
        text.map(str::to_owned)
            .ok_or_else(|| must_be("a host and port such as \"127.0.0.1:8080\"", value))
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

fn checked_text(
    value: &Value,
    check: fn(&str) -> Result<(), caddis_codec::Error>,
) -> Result<String, String> {
    let text = Text.parse(value)?;
    check(&text).map_err(|error| format!("is not valid: {error}"))?;
    Ok(text)
}

pub(super) struct FilePath;

impl Kind<PathBuf> for FilePath {
    fn parse(&self, value: &Value) -> Result<PathBuf, String> {
        let path =
            value.as_str().filter(|path| !path.is_empty() && !path.contains(char::is_control));
        path.map(PathBuf::from).ok_or_else(|| must_be("a path in quotes", value))
    }

    fn show(&self, value: &PathBuf) -> Option<Value> {
        Some(Value::from(value.to_string_lossy().as_ref()))
    }

    fn anchor(&self, value: &mut PathBuf, directory: &Path) {
        *value = directory.join(&*value);
    }
}

pub(super) struct List<K>(pub(super) K);

impl<T, K: Kind<T>> Kind<Vec<T>> for List<K> {
    fn parse(&self, value: &Value) -> Result<Vec<T>, String> {
        let items =
            value.as_array().ok_or_else(|| must_be("a list such as [\"a\", \"b\"]", value))?;
        items.iter().map(|item| self.0.parse(item)).collect()
    }

    fn show(&self, value: &Vec<T>) -> Option<Value> {
        Some(Value::Array(value.iter().filter_map(|item| self.0.show(item)).collect()))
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

    fn anchor(&self, value: &mut Option<T>, directory: &Path) {
        if let Some(value) = value {
            self.0.anchor(value, directory);
        }
    }

    fn is_secret(&self) -> bool {
        self.0.is_secret()
    }
}
