//! Answers and payloads as text for a terminal, which nothing in them can drive.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

/// Whether a character could move the cursor, reorder the line or hide.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{AD}' | '\u{61C}' | '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{FEFF}' | '\u{E0000}'..='\u{E007F}')
}

pub(crate) fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.to_owned(),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::String(words) => text(words.as_bytes()),
        _ => value.to_string(),
    }
}

/// On one line, with an escape for whatever is not plain text.
pub(crate) fn text(bytes: &[u8]) -> String {
    let mut shown = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if is_unsafe(character) {
                shown.extend(character.escape_default());
            } else {
                shown.push(character);
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    shown
}

/// JSON allows some of those characters raw.
pub(crate) fn safe_json(json: &str) -> String {
    let mut shown = String::with_capacity(json.len());
    for character in json.chars() {
        if character != '\n' && is_unsafe(character) {
            shown.extend(
                character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")),
            );
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Each column is a heading and a JSON pointer into a row.
pub(crate) fn table(columns: &[(&str, &str)], rows: &[Value]) -> String {
    let cells = |row: &Value| {
        columns
            .iter()
            .map(|(_, pointer)| cell(row.pointer(pointer).unwrap_or(&Value::Null)))
            .collect()
    };
    let headings = columns.iter().map(|(heading, _)| heading.to_string()).collect();
    aligned(std::iter::once(headings).chain(rows.iter().map(cells)).collect())
}

/// One long cell does not push the whole of its column out.
pub(crate) fn aligned(rows: Vec<Vec<String>>) -> String {
    const WIDEST: usize = 48;
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].width())
            .filter(|width| *width <= WIDEST)
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let mut text = String::new();
    for row in &rows {
        let padded = row.iter().zip(&widths).map(|(cell, width)| {
            cell.clone() + &" ".repeat(width.saturating_sub(cell.width()) + 2)
        });
        text.extend([padded.collect::<String>().trim_end(), "\n"]);
    }
    text
}
