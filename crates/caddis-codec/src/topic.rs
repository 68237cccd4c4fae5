//! Topic names and topic filters.

use crate::rule::{self, Rule};
use crate::wire::Quoted;
use crate::{Error, Version};

const SHARE_PREFIX: &str = "$share/";

/// A broken rule, and words that follow the name of the field.
pub(crate) type Flaw = (Rule, &'static str);

/// Checks that `name` can be published to.
pub fn validate_name(name: &str) -> Result<(), Error> {
    report("Topic Name", name, check_text(name).and_then(|()| check_name(name)))
}

/// Checks that `filter` can be subscribed to. It may be shared: `$share/group/filter`.
pub fn validate_filter(filter: &str) -> Result<(), Error> {
    report("Topic Filter", filter, check_text(filter).and_then(|()| check_filter(filter)))
}

/// Splits a shared filter, `$share/group/filter`, into its group and its filter.
pub fn split_shared(filter: &str) -> Option<(&str, &str)> {
    filter.strip_prefix(SHARE_PREFIX)?.split_once('/')
}

/// Whether a valid, unshared `filter` matches the topic `name`.
pub fn matches(filter: &str, name: &str) -> bool {
    if name.starts_with('$') && filter.starts_with(['+', '#']) {
        return false; // MQTT-4.7.2-1
    }
    let mut levels = name.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels.next().is_some_and(|level| wanted == "+" || wanted == level) {
            return false;
        }
    }
    levels.next().is_none()
}

fn report(field: &'static str, text: &str, checked: Result<(), Flaw>) -> Result<(), Error> {
    checked.map_err(|flaw| flaw_error(flaw, Version::V5, field, 0, text))
}

#[cold]
pub(crate) fn flaw_error(
    (rule, problem): Flaw,
    version: Version,
    field: &'static str,
    offset: usize,
    text: &str,
) -> Error {
    Error::new(rule, version, field, offset, format_args!("{} {problem}", Quoted(text)))
}

/// The rules for any string, which the decoder has applied by the time it checks a topic.
fn check_text(text: &str) -> Result<(), Flaw> {
    if text.len() > usize::from(u16::MAX) {
        Err((rule::TOPIC_LENGTH, "is longer than 65,535 bytes"))
    } else if text.contains('\0') {
        Err((rule::NULL_CHARACTER, "contains the null character"))
    } else {
        Ok(())
    }
}

#[inline]
pub(crate) fn check_name(name: &str) -> Result<(), Flaw> {
    check_name_under(rule::TOPIC_WILDCARD, name)
}

pub(crate) fn check_will_topic(name: &str) -> Result<(), Flaw> {
    check_name_under(rule::WILL_TOPIC_WILDCARD, name)
}

#[inline]
fn check_name_under(wildcard: Rule, name: &str) -> Result<(), Flaw> {
    if name.is_empty() {
        Err((rule::TOPIC_EMPTY, "is empty"))
    } else if name.bytes().fold(false, |found, byte| found | matches!(byte, b'+' | b'#')) {
        Err((wildcard, "contains a wildcard, which only a filter may"))
    } else {
        Ok(())
    }
}

pub(crate) fn check_filter(filter: &str) -> Result<(), Flaw> {
    if !filter.starts_with(SHARE_PREFIX) {
        return check_levels(filter);
    }
    match split_shared(filter) {
        Some(("", _)) => Err((rule::SHARE_NAME_EMPTY, "has an empty share name")),
        Some((group, _)) if group.contains(['+', '#']) => {
            Err((rule::SHARE_SYNTAX, "has a wildcard in its share name"))
        }
        None | Some((_, "")) => Err((rule::SHARE_SYNTAX, "has no filter after its share name")),
        Some((_, filter)) => check_levels(filter),
    }
}

fn check_levels(filter: &str) -> Result<(), Flaw> {
    if filter.is_empty() {
        return Err((rule::FILTER_EMPTY, "is empty"));
    }
    let mut levels = filter.split('/').peekable();
    while let Some(level) = levels.next() {
        if level.contains('#') && (level != "#" || levels.peek().is_some()) {
            return Err((rule::MULTI_LEVEL, "has a # that is not the whole of its last level"));
        }
        if level.contains('+') && level != "+" {
            return Err((rule::SINGLE_LEVEL, "has a + that is not a whole level"));
        }
    }
    Ok(())
}
