//! The filters of many rules, found by topic in a time that does not grow with those that do not match.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

/// How the log names a rule.
pub(super) type RuleName = Arc<String>;

/// What `%u` and `%c` stand for. A pattern that needs a missing one matches nothing.
#[derive(Clone, Copy)]
pub(super) struct Names<'a> {
    pub(super) user: Option<&'a str>,
    pub(super) client_id: Option<&'a str>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Piece {
    Text(String),
    User,
    ClientId,
}

/// A level that holds `%u` or `%c`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Template(Vec<Piece>);

impl Template {
    fn parse(mut level: &str) -> Option<Self> {
        let mut pieces = Vec::new();
        while let Some(at) =
            level.as_bytes().windows(2).position(|pair| pair == b"%u" || pair == b"%c")
        {
            pieces.push(Piece::Text(level[..at].to_owned()));
            pieces.push(if level[at..].starts_with("%u") { Piece::User } else { Piece::ClientId });
            level = &level[at + 2..];
        }
        (!pieces.is_empty())
            .then(|| Self(pieces.into_iter().chain([Piece::Text(level.to_owned())]).collect()))
    }

    fn texts<'a>(&'a self, names: Names<'a>) -> impl Iterator<Item = Option<&'a str>> {
        self.0.iter().map(move |piece| match piece {
            Piece::Text(text) => Some(text.as_str()),
            Piece::User => names.user,
            Piece::ClientId => names.client_id,
        })
    }

    /// What follows it in `path`, if that starts with it. The names are only ever compared as text.
    fn strip<'p>(&self, path: &'p str, names: Names<'_>) -> Option<Option<&'p str>> {
        match self.texts(names).try_fold(path, |rest, text| rest.strip_prefix(text?))? {
            "" => Some(None),
            rest => rest.strip_prefix('/').map(Some),
        }
    }
}

#[derive(Default)]
pub(super) struct Tree {
    ends_here: Option<RuleName>,
    multi_level: Option<RuleName>,
    single_level: Option<Box<Self>>,
    literals: HashMap<Box<str>, Self>,
    templates: BTreeMap<Template, Self>,
}

/// Stands for any level that no rule spells out. No topic holds it.
pub(super) const ANY_OTHER: &str = "\0";

fn split_level(path: &str) -> (&str, Option<&str>) {
    path.split_once('/').map_or((path, None), |(level, rest)| (level, Some(rest)))
}

impl Tree {
    pub(super) fn insert(&mut self, filter: &str, has_templates: bool, name: &RuleName) {
        let mut node = self;
        for level in filter.split('/') {
            node = match (level, Template::parse(level).filter(|_| has_templates)) {
                ("#", _) => {
                    node.multi_level.get_or_insert_with(|| name.clone());
                    return;
                }
                ("+", _) => node.single_level.get_or_insert_default(),
                (_, Some(template)) => node.templates.entry(template).or_default(),
                (_, None) => node.literals.entry(level.into()).or_default(),
            };
        }
        node.ends_here.get_or_insert_with(|| name.clone());
    }

    /// A rule whose filter matches the topic.
    pub(super) fn find(&self, topic: &str, names: Names<'_>) -> Option<&RuleName> {
        if topic.starts_with('$') {
            self.find_by_name(topic, names) // MQTT-4.7.2-1
        } else {
            self.find_from(Some(topic), names)
        }
    }

    fn find_from(&self, path: Option<&str>, names: Names<'_>) -> Option<&RuleName> {
        self.multi_level.as_ref().or_else(|| {
            let Some(path) = path else { return self.ends_here.as_ref() };
            self.find_by_name(path, names)
                .or_else(|| self.single_level.as_ref()?.find_from(split_level(path).1, names))
        })
    }

    fn find_by_name(&self, path: &str, names: Names<'_>) -> Option<&RuleName> {
        let (level, rest) = split_level(path);
        self.literals.get(level).and_then(|child| child.find_from(rest, names)).or_else(|| {
            self.templates
                .iter()
                .find_map(|(template, child)| child.find_from(template.strip(path, names)?, names))
        })
    }

    /// Gives `accept` the filters that are common to `filter` and a rule, until it takes one. They
    /// have [`ANY_OTHER`] for `+`, and the flag says that they go on with `#`.
    pub(super) fn any_overlap(
        &self,
        filter: &[&str],
        names: Names<'_>,
        common: &mut Vec<String>,
        accept: &mut impl FnMut(&[String], bool) -> bool,
    ) -> bool {
        let is_dollar = |level: &str| common.is_empty() && level.starts_with('$');
        let hides_from_wildcards = filter.first().is_some_and(|level| is_dollar(level));
        let spell =
            |level: &str| if matches!(level, "+" | "#") { ANY_OTHER } else { level }.to_owned();
        if self.multi_level.is_some() && !hides_from_wildcards {
            let fixed = filter.iter().take_while(|level| **level != "#").map(|level| spell(level));
            let whole: Vec<String> = common.iter().cloned().chain(fixed).collect();
            return accept(&whole, filter.last() == Some(&"#"));
        }
        if self.ends_here.is_some() && matches!(filter, [] | ["#"]) && accept(common, false) {
            return true;
        }
        let Some((&wanted, rest)) = filter.split_first() else { return false };
        let (is_wild, is_root) = (matches!(wanted, "+" | "#"), common.is_empty());
        let rest = if wanted == "#" { filter } else { rest };

        let all = is_wild.then(|| self.literals.iter()).into_iter().flatten();
        let literals = self.literals.get_key_value(wanted).into_iter().chain(all);
        let templates = self.templates.iter().filter_map(|(template, child)| {
            Some((template.texts(names).collect::<Option<String>>()?, child))
        });
        let named =
            literals.map(|(level, child)| (level.to_string(), child)).chain(templates).filter(
                |(level, _)| level == wanted || (is_wild && !(is_root && level.starts_with('$'))),
            );
        let wildcard = self.single_level.as_deref().filter(|_| !hides_from_wildcards);
        wildcard.map(|child| (spell(wanted), child)).into_iter().chain(named).any(
            |(level, child)| {
                common.push(level);
                let is_accepted = child.any_overlap(rest, names, common, accept);
                common.pop();
                is_accepted
            },
        )
    }
}
