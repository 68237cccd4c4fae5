//! From TOML to settings, with a line number for whatever is wrong.

use std::ops::Range;
use std::path::Path;

use caddis_codec::wire::Quoted;
use toml::de::{DeTable, DeValue};
use toml::{Spanned, Value};

use super::bridge::Nested;
use super::error::nearest;
use super::kind::{Kind, List};
use super::table::{Entry, Table};
use super::{
    BRIDGE_TOPICS, BRIDGES, Config, ConfigError, LISTENERS, RULES, USERS, habits, repeated_name,
    text,
};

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

    /// Overrides the keys that a `caddis.toml` sets, and its listeners, users, rules and bridges if it has any.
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
}

fn read_keys(
    name: &str,
    table: &mut dyn Table,
    entries: &DeTable<'_>,
    directory: &Path,
) -> Result<(), Fault> {
    for (key, item) in entries {
        if !table.keys().contains(&key.get_ref().as_ref()) {
            return Err(fault(key, unknown_key(Some(name), key.get_ref())));
        }
        // These are read as a list first, so that an error in one has its own line.
        let topics = (name, key.get_ref().as_ref()) == (BRIDGES, "topics");
        let topics = topics.then(|| read_list(BRIDGE_TOPICS, item, directory)).transpose()?;
        topics
            .and_then(|topics| List(Nested).show(&topics))
            .map_or_else(|| value_of(item.get_ref()), Ok)
            .and_then(|value| table.set(key.get_ref(), &value))
            .map_err(|problem| fault(item, format!("{name}.{key} {problem}")))?;
        table.anchor(key.get_ref(), directory);
    }
    Ok(())
}

fn read_list<E: Entry>(
    name: &str,
    item: &Spanned<DeValue<'_>>,
    directory: &Path,
) -> Result<Vec<E>, Fault> {
    let shape = || fault(item, format!("{name} must each be a [[{name}]] table"));
    let read = |item: &Spanned<DeValue<'_>>| {
        let (mut entry, keys) = (E::default(), item.get_ref().as_table().ok_or_else(shape)?);
        read_keys(name, &mut entry, keys, directory)?;
        if let Some(missing) = E::REQUIRED.iter().find(|key| !keys.contains_key(**key)) {
            return Err(fault(item, format!("this [[{name}]] table has no {missing}")));
        }
        entry.check().map_err(|problem| fault(item, problem))?;
        Ok(entry)
    };
    let items = item.get_ref().as_array().filter(|list| !list.is_empty()).ok_or_else(shape)?;
    let entries: Vec<E> = items.iter().map(read).collect::<Result<_, _>>()?;
    match repeated_name(name, &entries) {
        Some((index, problem)) => Err(fault(&items[index], problem)),
        None => Ok(entries),
    }
}

fn all_keys() -> Vec<(&'static str, &'static str)> {
    [Config::default().keys(), Config::list_keys()].concat()
}

/// Names the nearest key of the same table, unless the key belongs in another.
fn unknown_key(table: Option<&str>, key: &str) -> String {
    let mut keys = all_keys();
    let place =
        table.map_or("outside any table".to_owned(), |name| format!("in {}", heading(name)));
    let mut message = format!("unknown key {} {place}", Quoted(key));
    let of_file = format!("{key}_file");
    if table == Some("cluster") && keys.contains(&("cluster", &of_file)) {
        return format!("{message}; put it in a file, and name that in {of_file}");
    }
    let homes = keys.iter().filter(|(_, known)| *known == key);
    let homes: Vec<String> = homes.map(|(home, _)| heading(home)).collect();
    if !homes.is_empty() {
        return format!("{message}; it belongs under {}", homes.join(" or "));
    }
    if let Some(advice) = habits::for_key(table, key) {
        return format!("{message}; {advice}");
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

fn unknown_table(name: &str) -> String {
    let near = nearest(name, all_keys(), |(home, _)| home);
    let near = near.map(|(home, _)| format!("; the nearest valid one is {}", heading(home)));
    format!("unknown table {}{}", Quoted(name), near.unwrap_or_default())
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
        match (name, config.table_mut(name), item.get_ref()) {
            (LISTENERS, ..) => config.listeners = read_list(name, item, directory)?,
            (USERS, ..) => config.users = read_list(name, item, directory)?,
            (RULES, ..) => config.rules = read_list(name, item, directory)?,
            (BRIDGES, ..) => config.bridges = read_list(name, item, directory)?,
            (_, Some(table), DeValue::Table(entries)) => {
                read_keys(name, table, entries, directory)?
            }
            (_, Some(_), _) => {
                return Err(fault(item, format!("{name} must be a table; write it as [{name}]")));
            }
            _ if heads_a_table => return Err(fault(key, unknown_table(name))),
            _ => return Err(fault(key, unknown_key(None, name))),
        }
        // To write the table is to ask for storage, and it must not be left off in silence.
        if name == "storage" {
            config.storage.dir.get_or_insert_with(|| directory.join(DEFAULT_DATA_DIR));
        }
    }
    Ok(())
}

fn syntax_fault(toml: &str, error: &toml::de::Error) -> Fault {
    let span = error.span().unwrap_or_default();
    if let Some(problem) = habits::for_file(toml) {
        return Fault { span, problem: problem.to_owned() };
    }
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
    if [LISTENERS, USERS, RULES, BRIDGES, BRIDGE_TOPICS].contains(&table) {
        format!("[[{table}]]")
    } else {
        format!("[{table}]")
    }
}

fn fault<T>(at: &Spanned<T>, problem: String) -> Fault {
    Fault { span: at.span(), problem }
}
