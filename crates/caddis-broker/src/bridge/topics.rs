//! Which topics cross a bridge one way, and what they are called on the other side.

use std::collections::BTreeMap;

use caddis_codec::{QoS, RetainHandling, SubscriptionOptions, topic};

use crate::config::{BridgeTopic, Direction};

struct Rule {
    /// With the prefix `from`.
    filter: String,
    from: String,
    to: String,
}

/// One filter at the broker that the messages come from.
#[derive(Clone, Copy)]
pub(super) struct Interest {
    pub(super) qos: QoS,
    pub(super) is_two_way: bool,
}

impl Interest {
    pub(super) fn options(self, retain_handling: RetainHandling) -> SubscriptionOptions {
        SubscriptionOptions {
            qos: self.qos,
            no_local: true,
            retain_as_published: true,
            retain_handling,
        }
    }
}

pub(super) struct Topics {
    rules: Vec<Rule>,
    pub(super) interests: BTreeMap<String, Interest>,
}

impl Topics {
    /// `way` is in or out.
    pub(super) fn new(topics: &[BridgeTopic], way: Direction, max_qos: QoS) -> Self {
        let (mut rules, mut interests) = (Vec::new(), BTreeMap::new());
        for each in topics.iter().filter(|each| [way, Direction::Both].contains(&each.direction)) {
            let (local, remote) = (each.local_prefix.clone(), each.remote_prefix.clone());
            let (from, to) = if way == Direction::Out { (local, remote) } else { (remote, local) };
            let filter = format!("{from}{}", each.filter);
            let interest = interests
                .entry(filter.clone())
                .or_insert(Interest { qos: QoS::AtMostOnce, is_two_way: false });
            interest.qos = interest.qos.max(each.qos).min(max_qos);
            interest.is_two_way |= each.direction == Direction::Both;
            rules.push(Rule { filter, from, to });
        }
        Self { rules, interests }
    }

    pub(super) fn matches(&self, name: &str) -> bool {
        self.rules.iter().any(|rule| topic::matches(&rule.filter, name))
    }

    /// By the first rule that matches and gives a valid topic.
    pub(super) fn rename(&self, name: &str) -> Option<String> {
        let matching = self.rules.iter().filter(|rule| topic::matches(&rule.filter, name));
        let mut renamed = matching.map(|Rule { from, to, .. }| match name.strip_prefix(from) {
            Some(rest) => format!("{to}{rest}"),
            // `a/#` matches `a` too.
            None => to.strip_suffix('/').unwrap_or(to).to_owned(),
        });
        renamed.find(|name| topic::validate_name(name).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rename(rule: [&str; 3], way: Direction, name: &str) -> Option<String> {
        let [filter, local_prefix, remote_prefix] = rule.map(str::to_owned);
        let (direction, qos) = (Direction::Both, QoS::AtLeastOnce);
        let topic = BridgeTopic { filter, direction, qos, local_prefix, remote_prefix };
        Topics::new(&[topic], way, qos).rename(name)
    }

    #[test]
    fn prefixes_are_swapped_both_ways() {
        for (rule, local, remote) in [
            (["#", "", ""], "a/b", "a/b"),
            (["s/+", "", "site/"], "s/1", "site/s/1"),
            (["#", "here/", "there/"], "here/a", "there/a"),
            (["#", "here/", "there/"], "here", "there"),
            (["", "one/topic", "another"], "one/topic", "another"),
            (["x", "a-", "b-"], "a-x", "b-x"),
        ] {
            assert_eq!(rename(rule, Direction::Out, local).as_deref(), Some(remote));
            assert_eq!(rename(rule, Direction::In, remote).as_deref(), Some(local));
        }
    }

    #[test]
    fn topic_that_would_be_invalid_or_is_not_listed_has_no_name() {
        let long = "a".repeat(65_535);
        for (rule, local) in
            [(["#", "here/", ""], "here"), (["#", "", "p/"], &long), (["a/#", "", ""], "b")]
        {
            assert_eq!(rename(rule, Direction::Out, local), None);
        }
    }
}
