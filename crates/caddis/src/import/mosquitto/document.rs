//! The caddis.toml that is being written.

use std::fmt::Write;

use caddis_broker::Config;
use toml::Value;

use super::line::{Line, Verdict, printable};
use crate::failure::Failure;

#[derive(Default)]
pub(super) struct Document<'a> {
    pub(super) tables: Vec<Table<'a>>,
    /// What the user should know, and no one line is the cause of.
    pub(super) remarks: Vec<String>,
}

pub(super) struct Table<'a> {
    header: &'static str,
    /// The line that began it.
    source: Option<&'a Line>,
    entries: Vec<Entry<'a>>,
}

struct Entry<'a> {
    key: &'static str,
    value: Value,
    source: Option<&'a Line>,
    comment: String,
}

impl<'a> Table<'a> {
    pub(super) fn new(header: &'static str) -> Self {
        Self { header, source: None, entries: Vec::new() }
    }

    pub(super) fn begun_by(source: &'a Line, header: &'static str) -> Self {
        source.mark_translated();
        Self { source: Some(source), ..Self::new(header) }
    }

    pub(super) fn set(&mut self, key: &'static str, value: impl Into<Value>, source: &'a Line) {
        source.mark_translated();
        // The header names the line that began the table.
        let is_named = self.source.is_some_and(|first| std::ptr::eq(first, source));
        let comment = if is_named { String::new() } else { source.to_string() };
        self.entries.push(Entry { key, value: value.into(), source: Some(source), comment });
    }

    /// A value that Mosquitto has with no line to say so.
    pub(super) fn set_default(&mut self, key: &'static str, value: impl Into<Value>) {
        let comment = "Mosquitto's default".to_owned();
        self.entries.push(Entry { key, value: value.into(), source: None, comment });
    }

    pub(super) fn set_either(
        &mut self,
        key: &'static str,
        value: impl Into<Value>,
        source: Option<&'a Line>,
    ) {
        match source {
            Some(source) => self.set(key, value, source),
            None => self.set_default(key, value),
        }
    }
}

impl Document<'_> {
    pub(super) fn text(&self) -> String {
        self.rows().map(|(text, ..)| text + "\n").collect()
    }

    /// Puts the text to Caddis's own reader. A fault goes to the line that caused it, if one did.
    pub(super) fn check(&self) -> Result<(), Failure> {
        let Err(error) = Config::from_toml(&self.text()) else { return Ok(()) };
        let error = printable(&error.to_string());
        let culprit = error.strip_prefix("line ").and_then(|rest| rest.split_once(": ")).and_then(
            |(number, problem)| {
                let (_, key, source) =
                    self.rows().nth(number.parse::<usize>().ok()?.checked_sub(1)?)?;
                // Some services take a token as the user name.
                let is_secret = matches!(key, "password" | "username");
                Some((
                    source?,
                    if is_secret { "it is too long, or has a control character" } else { problem },
                ))
            },
        );
        let (line, problem) = culprit
            .ok_or_else(|| Failure::Usage(format!("the settings would not be valid: {error}")))?;
        line.judge(Verdict::Unusable, format!("Caddis would not take it: {problem}"));
        Ok(())
    }

    /// Each line of the text, with its key and its source.
    fn rows(&self) -> impl Iterator<Item = (String, &'static str, Option<&Line>)> {
        self.tables.iter().filter(|table| !table.entries.is_empty()).flat_map(|table| {
            let origin = table.source.map(Line::to_string).unwrap_or_default();
            let header = commented(table.header.to_owned(), &origin);
            let entries = table.entries.iter().map(|entry| {
                let text = format!("{} = {}", entry.key, on_one_line(&entry.value));
                (commented(text, &entry.comment), entry.key, entry.source.or(table.source))
            });
            [(String::new(), "", None), (header, "", table.source)].into_iter().chain(entries)
        })
    }
}

fn commented(text: String, comment: &str) -> String {
    if comment.is_empty() { text } else { format!("{text:<39} # {comment}") }
}

/// The TOML crate would spread a string over lines, and leave some control characters in it.
fn on_one_line(value: &Value) -> String {
    match value {
        Value::String(text) => {
            let mut quoted = String::from('"');
            for c in text.chars() {
                let _ = match c {
                    '"' | '\\' => write!(quoted, "\\{c}"),
                    _ if c == '\'' || c.escape_debug().len() == 1 => write!(quoted, "{c}"),
                    '\0'..='\u{FFFF}' => write!(quoted, "\\u{:04X}", u32::from(c)),
                    _ => write!(quoted, "\\U{:08X}", u32::from(c)),
                };
            }
            quoted + "\""
        }
        Value::Array(items) => {
            format!("[{}]", items.iter().map(on_one_line).collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}
