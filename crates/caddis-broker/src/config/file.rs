//! From TOML to settings, with a line number for whatever is wrong.

use std::ops::Range;
use std::path::Path;

use caddis_codec::wire::Quoted;
use toml::de::{DeTable, DeValue};
use toml::{Spanned, Value};

use super::error::nearest;
use super::kind::must_be;
use super::{Config, ConfigError, Listener, text};

const LISTENERS: &str = "listeners";
const DEFAULT_DATA_DIR: &str = "data";

struct Fault {
    span: Range<usize>,
    problem: String,
}

impl Config {
    /// Reads a `caddis.toml`. It may be UTF-8 or UTF-16, with any line ends.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        config.apply_file(path)?;
        Ok(config)
    }

    /// Overrides the keys that a `caddis.toml` sets, and the listeners if it has any.
    pub fn apply_file(&mut self, path: impl AsRef<Path>) -> Result<(), ConfigError> {
        let path = path.as_ref();
        let directory = path.parent().unwrap_or(Path::new(""));
        self.apply(&text::read(path)?, directory, |line| format!("{}:{line}", path.display()))
    }

    /// Reads the text of a `caddis.toml`.
    pub fn from_toml(toml: &str) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        config.apply(&text::normalize(toml), Path::new(""), |line| format!("line {line}"))?;
        Ok(config)
    }

    fn apply(
        &mut self,
        toml: &str,
        directory: &Path,
        place: impl Fn(usize) -> String,
    ) -> Result<(), ConfigError> {
        read_document(self, toml, directory).map_err(|fault| {
            ConfigError::new(fault.problem).at(place(text::line_of(toml, fault.span.start)))
        })
    }

    fn read_table(
        &mut self,
        name: &str,
        item: &Spanned<DeValue<'_>>,
        directory: &Path,
    ) -> Result<(), Fault> {
        let DeValue::Table(entries) = item.get_ref() else {
            return Err(fault(item, format!("{name} must be a table; write it as [{name}]")));
        };
        for (key, item) in entries {
            let known =
                self.table_mut(name).filter(|table| table.keys().contains(&key.get_ref().as_ref()));
            let Some(table) = known else {
                return Err(fault(key, self.unknown_key(Some(name), key.get_ref())));
            };
            value_of(item.get_ref())
                .and_then(|value| table.set(key.get_ref(), &value))
                .map_err(|problem| fault(item, format!("{name}.{key} {problem}")))?;
            table.anchor(key.get_ref(), directory);
        }
        // To write the table is to ask for storage, and it must not be left off in silence.
        if name == "storage" {
            self.storage.dir.get_or_insert_with(|| directory.join(DEFAULT_DATA_DIR));
        }
        Ok(())
    }

    fn read_listeners(&mut self, item: &Spanned<DeValue<'_>>) -> Result<(), Fault> {
        let shape =
            || fault(item, "listeners must each be a [[listeners]] table with a url".into());
        let entries =
            item.get_ref().as_array().filter(|list| !list.is_empty()).ok_or_else(shape)?;
        self.listeners.clear();
        for entry in entries.iter() {
            let mut listener = None;
            for (key, item) in entry.get_ref().as_table().ok_or_else(shape)? {
                if key.get_ref() != "url" {
                    return Err(fault(key, self.unknown_key(Some(LISTENERS), key.get_ref())));
                }
                let url = listener_of(item.get_ref());
                listener =
                    Some(url.map_err(|problem| fault(item, format!("listeners.url {problem}")))?);
            }
            self.listeners
                .push(listener.ok_or_else(|| fault(entry, "this listener has no url".into()))?);
        }
        Ok(())
    }

    /// Names the nearest key of the same table, unless the key belongs in another.
    fn unknown_key(&self, table: Option<&str>, key: &str) -> String {
        let mut keys = self.keys();
        keys.push((LISTENERS, "url"));
        let place =
            table.map_or("outside any table".to_owned(), |name| format!("in {}", heading(name)));
        let mut message = format!("unknown key {} {place}", Quoted(key));
        if let Some((home, _)) = keys.iter().find(|(_, known)| *known == key) {
            return format!("{message}; it belongs under {}", heading(home));
        }
        keys.retain(|(home, _)| table.is_none_or(|name| name == *home));
        if let Some((home, known)) = nearest(key, keys, |(_, known)| known) {
            message += &format!("; the nearest valid key is \"{known}\"");
            if table.is_none() {
                message += &format!(" under {}", heading(home));
            }
        }
        message
    }

    fn unknown_table(&self, name: &str) -> String {
        let names = self.tables().into_iter().map(|(name, _)| name).chain([LISTENERS]);
        let near = nearest(name, names, |name| name).unwrap_or(LISTENERS);
        format!("unknown table {}; the nearest valid one is {}", Quoted(name), heading(near))
    }
}

fn read_document(config: &mut Config, toml: &str, directory: &Path) -> Result<(), Fault> {
    let document = DeTable::parse(toml).map_err(|error| syntax_fault(toml, &error))?;
    for (key, item) in document.get_ref() {
        let name: &str = key.get_ref();
        let is_table = |value: &DeValue<'_>| value.is_table();
        let heads_a_table = is_table(item.get_ref())
            || item
                .get_ref()
                .as_array()
                .is_some_and(|list| list.iter().any(|entry| is_table(entry.get_ref())));
        if name == LISTENERS {
            config.read_listeners(item)?;
        } else if config.table_mut(name).is_some() {
            config.read_table(name, item, directory)?;
        } else if heads_a_table {
            return Err(fault(key, config.unknown_table(name)));
        } else {
            return Err(fault(key, config.unknown_key(None, name)));
        }
    }
    Ok(())
}

fn syntax_fault(toml: &str, error: &toml::de::Error) -> Fault {
    let span = error.span().unwrap_or_default();
    let line = toml.lines().nth(text::line_of(toml, span.start) - 1).unwrap_or_default();
    // The key alone is quoted, since a value may be a secret.
    let key = line.split_once('=').map(|(key, _)| format!(" at {}", Quoted(key.trim())));
    let mut problem = format!("invalid TOML{}: {}", key.unwrap_or_default(), error.message());
    // Text pasted from a web page or a word processor looks right and is not.
    let is_lookalike =
        |c: &char| !c.is_ascii() && (c.is_whitespace() || "“”‘’\u{200B}\u{FEFF}".contains(*c));
    if let Some(lookalike) = line.chars().find(is_lookalike) {
        problem += &format!(
            "; the line has U+{:04X} where a plain space or quote may be meant",
            lookalike as u32
        );
    }
    Fault { span, problem }
}

fn listener_of(item: &DeValue<'_>) -> Result<Listener, String> {
    let value = value_of(item)?;
    let url = value.as_str().ok_or_else(|| must_be("a URL in quotes", &value))?;
    url.parse().map_err(|error: ConfigError| error.to_string())
}

fn value_of(item: &DeValue<'_>) -> Result<Value, String> {
    Ok(match item {
        DeValue::String(text) => Value::from(text.as_ref()),
        DeValue::Boolean(flag) => Value::Boolean(*flag),
        DeValue::Integer(digits) => i64::from_str_radix(digits.as_str(), digits.radix())
            .map(Value::Integer)
            .map_err(|_| "is too large a number".to_owned())?,
        DeValue::Float(digits) => Value::Float(digits.as_str().parse().unwrap_or(f64::NAN)),
        DeValue::Datetime(moment) => Value::Datetime(*moment),
        DeValue::Array(items) => Value::Array(
            items.iter().map(|item| value_of(item.get_ref())).collect::<Result<_, _>>()?,
        ),
        // No key takes a table, so only its type is ever reported.
        DeValue::Table(_) => Value::Table(toml::Table::new()),
    })
}

fn heading(table: &str) -> String {
    if table == LISTENERS { format!("[[{table}]]") } else { format!("[{table}]") }
}

fn fault<T>(at: &Spanned<T>, problem: String) -> Fault {
    Fault { span: at.span(), problem }
}
