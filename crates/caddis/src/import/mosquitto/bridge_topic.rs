//! `topic pattern [direction [qos [local-prefix [remote-prefix]]]]`, as `[[bridges.topics]]`.

use super::document::Table;
use super::line::Line;

const EMPTY: &str = "\"\"";

pub(super) fn translate(line: &Line) -> Option<Table<'_>> {
    let (filter, rest) =
        split_pattern(&line.value).or_else(|| line.must_be("a pattern with both of its quotes"))?;
    let mut words = rest.split_ascii_whitespace().take_while(|word| !word.starts_with('#'));
    let direction = words.next().unwrap_or("out").to_ascii_lowercase();
    if !matches!(direction.as_str(), "in" | "out" | "both") {
        return line.must_be("a pattern, and then in, out or both");
    }
    let qos = words
        .next()
        .map_or(Some(0), |word| word.parse::<i64>().ok().filter(|qos| (0..=2).contains(qos)));
    let qos =
        qos.or_else(|| line.must_be("a pattern, a direction, and then a QoS of 0, 1 or 2"))?;

    let mut table = Table::begun_by(line, "[[bridges.topics]]");
    table.set("filter", filter, line);
    table.set("direction", direction, line);
    table.set("qos", qos, line);
    for (key, prefix) in ["local_prefix", "remote_prefix"].into_iter().zip(words) {
        if prefix != EMPTY {
            table.set(key, prefix, line);
        }
    }
    Some(table)
}

/// A pattern with spaces stands in quotes.
fn split_pattern(value: &str) -> Option<(&str, &str)> {
    match value.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"'),
        None => Some(value.split_once([' ', '\t']).unwrap_or((value, ""))),
    }
}
