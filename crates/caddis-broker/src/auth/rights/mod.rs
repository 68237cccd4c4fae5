//! Who may receive and publish what. `[[rules]]` and the `acl_file` both end up here.
//!
//! A user's denies are tried first, then the user's grants, then everybody's denies and grants.
//! What is left is denied.

pub(super) mod acl_file;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;

use caddis_codec::topic;
use caddis_codec::wire::Quoted;
use foldhash::HashMap;

use crate::config::text::Listing;
use crate::config::{Config, ConfigError, Listener};
use crate::events::Denial;
use crate::message::Identity;
use tree::{ANY_OTHER, Names, RuleName, Tree};

/// Bounds the depth of recursion, and the search for a topic that a filter could deliver.
const MAX_RULE_LEVELS: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Read,
    Write,
    ReadWrite,
    Deny,
}

#[derive(Clone, Copy)]
enum Whom<'a> {
    User(&'a str),
    Anonymous,
    Everybody,
}

#[derive(Default)]
struct RuleSet {
    deny: Tree,
    read: Tree,
    write: Tree,
}

#[derive(Default)]
pub(crate) struct Rules {
    users: HashMap<Box<str>, RuleSet>,
    anonymous: RuleSet,
    everybody: RuleSet,
    /// The most levels that a deny has.
    deny_depth: usize,
    /// Whether a user name counts that nothing has checked, since nothing could.
    trusts_claims: bool,
    uses_names: bool,
    /// By listener, the rules that replace these. It is empty if no listener has any.
    of_listeners: Vec<Option<Arc<Self>>>,
    /// There are no rules but those of listeners.
    allows_all: bool,
}

impl Rules {
    /// Nothing if the settings have no rules, so that everything is allowed.
    pub(super) fn load(
        config: &Config,
        trusts_claims: bool,
        trusts_claims_on: impl Fn(&Listener) -> bool,
    ) -> Result<Option<Self>, ConfigError> {
        let allows_all = config.rules.is_empty() && config.auth.acl_file.is_none();
        let mut rules = Self { trusts_claims, allows_all, ..Self::default() };
        for (index, listener) in config.listeners.iter().enumerate() {
            let Some(path) = &listener.acl_file else { continue };
            let mut own = Self { trusts_claims: trusts_claims_on(listener), ..Self::default() };
            acl_file::read(&Listing::read(path)?, &mut own)?;
            rules.of_listeners.resize(index, None);
            rules.of_listeners.push(Some(Arc::new(own)));
        }
        if allows_all && !rules.vary_by_listener() {
            return Ok(None);
        }
        for (index, rule) in config.rules.iter().enumerate() {
            let unnamed = if rule.anonymous { Whom::Anonymous } else { Whom::Everybody };
            let whom = rule.user.as_deref().map_or(unnamed, Whom::User);
            let lists = [
                ("read", Effect::Read, &rule.read),
                ("write", Effect::Write, &rule.write),
                ("readwrite", Effect::ReadWrite, &rule.readwrite),
                ("deny", Effect::Deny, &rule.deny),
            ];
            let place = format!("[[rules]] number {}", index + 1);
            for (key, effect, filters) in lists {
                for filter in filters {
                    let name = format!("{key} {} of {place}", Quoted(filter));
                    rules
                        .add(whom, effect, filter, true, name)
                        .map_err(|problem| ConfigError::new(problem).at(&place))?;
                }
            }
        }
        if let Some(path) = &config.auth.acl_file {
            acl_file::read(&Listing::read(path)?, &mut rules)?;
        }
        Ok(Some(rules))
    }

    fn add(
        &mut self,
        whom: Whom<'_>,
        effect: Effect,
        filter: &str,
        has_templates: bool,
        name: String,
    ) -> Result<(), String> {
        topic::validate_filter(filter).map_err(|error| error.to_string())?;
        let depth = filter.split('/').count();
        if depth > MAX_RULE_LEVELS {
            return Err(format!("the filter has more than {MAX_RULE_LEVELS} levels"));
        }
        self.uses_names |=
            matches!(whom, Whom::User(_)) || (has_templates && filter.contains("%u"));
        let RuleSet { deny, read, write } = match whom {
            Whom::User(user) => self.users.entry(user.into()).or_default(),
            Whom::Anonymous => &mut self.anonymous,
            Whom::Everybody => &mut self.everybody,
        };
        let trees = match effect {
            Effect::Read => vec![read],
            Effect::Write => vec![write],
            Effect::ReadWrite => vec![read, write],
            Effect::Deny => {
                self.deny_depth = self.deny_depth.max(depth);
                vec![deny]
            }
        };
        let name = RuleName::new(name);
        trees.into_iter().for_each(|tree| tree.insert(filter, has_templates, &name));
        Ok(())
    }

    /// Whether anybody gets a user's rights by giving that user's name.
    pub(super) fn rests_on_claims(&self) -> bool {
        (self.trusts_claims && self.uses_names)
            || self.of_listeners.iter().flatten().any(|own| own.rests_on_claims())
    }

    pub(crate) fn vary_by_listener(&self) -> bool {
        !self.of_listeners.is_empty()
    }

    /// Those that hold on a listener.
    pub(crate) fn on(self: &Arc<Self>, listener: Option<usize>) -> &Arc<Self> {
        listener.and_then(|index| self.of_listeners.get(index)?.as_ref()).unwrap_or(self)
    }

    /// Nothing for a client that is free of the rules.
    pub(crate) fn rights(
        self: &Arc<Self>,
        identity: &Identity,
        client_id: &Arc<str>,
    ) -> Option<Rights> {
        let user = match identity {
            _ if self.allows_all => return None,
            Identity::Program => return None,
            Identity::Proven(name) | Identity::Imported(name) => Some(name.clone()),
            Identity::Claimed(name) if self.trusts_claims => Some(name.clone()),
            Identity::Claimed(_) | Identity::Anonymous => None,
        };
        let has_wildcard = user.iter().chain([client_id]).any(|name| name.contains(['+', '#']));
        Some(Rights {
            has_wildcard,
            has_slash: [user.as_ref(), Some(client_id)]
                .map(|name| name.is_some_and(|name| name.contains('/'))),
            rules: self.clone(),
            client_id: client_id.clone(),
            user,
        })
    }
}

/// The rules as they apply to one client.
pub(crate) struct Rights {
    rules: Arc<Rules>,
    user: Option<Arc<str>>,
    client_id: Arc<str>,
    /// In the user name or the client id. Like Mosquitto, it then gets nothing that is for everybody.
    has_wildcard: bool,
    /// In the user name, and in the client id.
    has_slash: [bool; 2],
}

impl Rights {
    pub(crate) fn check_read(&self, topic: &str) -> Result<(), Denial> {
        self.check(topic, |set| &set.read)
    }

    pub(crate) fn check_write(&self, topic: &str) -> Result<(), Denial> {
        self.check(topic, |set| &set.write)
    }

    fn check(&self, topic: &str, grants: fn(&RuleSet) -> &Tree) -> Result<(), Denial> {
        for (set, may_grant) in self.sets() {
            if let Some(rule) = set.deny.find(topic, self.names()) {
                return Err(Denial::Rule(rule.clone()));
            }
            if may_grant && grants(set).find(topic, self.granting_names(topic)).is_some() {
                return Ok(());
            }
        }
        let is_odd = self.has_wildcard || self.has_slash != [false; 2];
        Err(if is_odd { Denial::OddName } else { Denial::NoRule })
    }

    /// Whether there is any topic that matches the filter and may be read.
    pub(crate) fn check_filter(&self, filter: &str) -> Result<(), Denial> {
        let filter = topic::split_shared(filter).map_or(filter, |(_, unshared)| unshared);
        // Levels past those of every rule change nothing.
        let levels: Vec<&str> = filter.split('/').take(MAX_RULE_LEVELS + 2).collect();
        let mut denial = None;
        let mut is_readable = |common: &[String], goes_on: bool| {
            let mut topic = common.join("/");
            let further = if goes_on { self.rules.deny_depth + 1 } else { 0 };
            (0..=further).any(|added| {
                if added > 0 {
                    let is_first_level = added == 1 && common.is_empty();
                    topic.extend([if is_first_level { "" } else { "/" }, ANY_OTHER]);
                }
                !topic.is_empty()
                    && self.check_read(&topic).map_err(|why| denial.get_or_insert(why)).is_ok()
            })
        };
        let names = self.granting_names(filter);
        if self
            .sets()
            .any(|(set, _)| set.read.any_overlap(&levels, names, &mut Vec::new(), &mut is_readable))
        {
            return Ok(());
        }
        Err(denial.or_else(|| self.check_read(filter).err()).unwrap_or(Denial::NoRule))
    }

    /// In the order they are tried, each with whether its grants apply.
    fn sets(&self) -> impl Iterator<Item = (&RuleSet, bool)> {
        let own = self
            .user
            .as_deref()
            .map_or(Some(&self.rules.anonymous), |user| self.rules.users.get(user));
        own.map(|set| (set, true)).into_iter().chain([(&self.rules.everybody, !self.has_wildcard)])
    }

    fn names(&self) -> Names<'_> {
        Names { user: self.user.as_deref(), client_id: Some(&self.client_id) }
    }

    /// Leaves out a name that would reach beyond its own level, or into the `$` topics.
    fn granting_names(&self, topic: &str) -> Names<'_> {
        let is_safe = |name: &str, has_slash: bool| {
            !(self.has_wildcard || has_slash || (topic.starts_with('$') && name.starts_with('$')))
        };
        Names {
            user: self.user.as_deref().filter(|name| is_safe(name, self.has_slash[0])),
            client_id: Some(&*self.client_id).filter(|name| is_safe(name, self.has_slash[1])),
        }
    }
}
