//! Filters that were probably meant to match a topic, and do not.

use caddis_codec::topic;

/// The slip that keeps `filter` from matching `name`, if it is a common one. With `is_suspect`, its
/// client is known to expect the message, so looser guesses are worth making.
pub(super) fn near_miss(filter: &str, name: &str, is_suspect: bool) -> Option<&'static str> {
    let filter = topic::split_shared(filter).map_or(filter, |(_, unshared)| unshared);
    let matches_after = |change: fn(&str) -> String| topic::matches(&change(filter), &change(name));
    let matches_trimmed =
        |trim: fn(&str, char) -> &str| topic::matches(trim(filter, '/'), trim(name, '/'));
    Some(if topic::matches(filter, name) {
        return None;
    } else if name.starts_with('$') && topic::matches(filter, &name.replacen('$', "_", 1)) {
        "a filter that starts with a wildcard does not match topics that start with $"
    } else if matches_trimmed(|text, slash| text.trim_start_matches(slash)) {
        "one has a leading slash, and the other does not"
    } else if matches_trimmed(|text, slash| text.trim_end_matches(slash)) {
        "one has a trailing slash, and the other does not"
    } else if !could_be_alike(filter, name) && !is_suspect {
        return None;
    } else if matches_after(str::to_lowercase) {
        "they differ in letter case"
    } else if matches_after(|text| text.split_whitespace().collect()) {
        "they differ in spaces"
    } else if matches_after(plain) {
        "they differ in letter case, spaces or slashes"
    } else if filter.contains('*') && topic::matches(&filter.replace('*', "#"), name) {
        "* is no wildcard in MQTT; use + for one level or # for the rest"
    } else if !is_suspect {
        return None;
    } else if topic::matches(&format!("{filter}/#"), name) {
        "the topic has more levels than the filter; end the filter with /#"
    } else if topic::matches(filter, &format!("{name}/x")) {
        "the filter has one more level than the topic"
    } else if has_one_typo(filter, name) {
        "one level is spelled a little differently"
    } else {
        return None;
    })
}

/// A cheap test that most filters fail, so that only a few are copied.
fn could_be_alike(filter: &str, name: &str) -> bool {
    let letters = |text| {
        str::chars(text).filter(|c| *c != '/' && !c.is_whitespace()).flat_map(char::to_lowercase)
    };
    letters(filter)
        .take_while(|c| !matches!(c, '+' | '#' | '*'))
        .zip(letters(name))
        .all(|(a, b)| a == b)
}

fn plain(text: &str) -> String {
    let levels =
        text.split('/').map(|level| level.split_whitespace().collect::<String>().to_lowercase());
    levels.filter(|level| !level.is_empty()).collect::<Vec<_>>().join("/")
}

fn has_one_typo(filter: &str, name: &str) -> bool {
    let differs = |(wanted, level): &(&str, &str)| wanted != level && !matches!(*wanted, "+" | "#");
    let Some((index, (wanted, level))) =
        filter.split('/').zip(name.split('/')).enumerate().find(|(_, pair)| differs(pair))
    else {
        return false;
    };
    let mended: Vec<&str> = filter
        .split('/')
        .enumerate()
        .map(|(at, own)| if at == index { "+" } else { own })
        .collect();
    let is_close = (3..100).contains(&wanted.len())
        && level.len() < 100
        && strsim::damerau_levenshtein(wanted, level) <= 1 + wanted.len() / 8;
    is_close && topic::matches(&mended.join("/"), name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_slips_are_named_and_other_filters_are_not() {
        for (filter, name, words, needs_suspect) in [
            ("/site/+", "site/air", "leading slash", false),
            ("$share/g/site/#", "/site/air", "leading slash", false),
            ("site/air/", "site/air", "trailing slash", false),
            ("Site/+/Äir", "site/1/äir", "in letter case", false),
            ("site/air ", "site/air", "in spaces", false),
            ("/Site//air", "site/air", "spaces or slashes", false),
            ("#", "$SYS/broker", "start with $", false),
            ("site/*", "site/air", "no wildcard", false),
            ("site/+", "site/1/air", "more levels", true),
            ("site/+/+", "site/1", "one more level", true),
            ("+/temprature", "site/temperature", "spelled", true),
        ] {
            assert!(
                near_miss(filter, name, true).is_some_and(|why| why.contains(words)),
                "{filter}"
            );
            assert_eq!(near_miss(filter, name, false).is_none(), needs_suspect, "{filter}");
        }
        for filter in ["site/#", "other/air", "site/water", "a"] {
            assert_eq!(near_miss(filter, "site/air", true), None, "{filter}");
        }
    }
}
