//! The answers of several partitions as that of one broker.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use indexmap::IndexMap;
use serde_json::{Value, json};

use crate::admin::explain::MAX_RECEIVERS;
use crate::admin::page_size;

const MAX_NOTES: usize = 20;
/// Each partition gives the same, or what its whole node has.
const NOT_ADDED: [&str; 6] = [
    "uptime_seconds",
    "retained_messages",
    "retained_bytes",
    "memory_used_bytes",
    "memory_budget_bytes",
    "age_ms",
];
const OF_THE_NODE: [&str; 6] = [
    "caddis_cluster_",
    "process_",
    "caddis_build_",
    "caddis_memory_",
    "caddis_certificate_",
    "caddis_uptime_",
];

pub(super) struct Asked {
    pub(super) limit: Option<usize>,
    pub(super) subscriber: Option<String>,
}

/// It is given at least one answer.
type Merge = fn(Vec<Value>, &Asked) -> Value;

pub(super) fn for_route(path: &str) -> Option<Merge> {
    Some(match path.strip_prefix("/api/v1/")? {
        "overview" => overview,
        "overview/history" => history,
        "clients" => |all, asked| page(all, asked, "clients"),
        "subscriptions" => |all, asked| page(all, asked, "subscriptions"),
        "bans" => bans,
        "explain" => explanation,
        _ => return None,
    })
}

fn list(answer: &mut Value, name: &str) -> Vec<Value> {
    answer.get_mut(name).and_then(Value::as_array_mut).map(std::mem::take).unwrap_or_default()
}

fn joined(all: &mut [Value], name: &str) -> Vec<Value> {
    all.iter_mut().flat_map(|answer| list(answer, name)).collect()
}

fn text<'a>(item: &'a Value, name: &str) -> &'a str {
    item[name].as_str().unwrap_or_default()
}

/// Adds up the numbers, and otherwise keeps the first that says anything.
fn add(sum: &mut Value, more: &Value) {
    match (&mut *sum, more) {
        (Value::Object(sum), Value::Object(more)) => {
            for (name, value) in more.iter().filter(|(name, _)| !NOT_ADDED.contains(&name.as_str()))
            {
                add(sum.entry(name).or_insert(Value::Null), value);
            }
        }
        (Value::Number(own), _) => {
            *sum = own.as_u64().unwrap_or(0).saturating_add(more.as_u64().unwrap_or(0)).into()
        }
        (Value::Null, _) => *sum = more.clone(),
        _ => {}
    }
}

fn overview(mut all: Vec<Value>, _: &Asked) -> Value {
    let (bridges, mut sum) = (joined(&mut all, "bridges"), all.swap_remove(0));
    all.iter().for_each(|more| add(&mut sum, more));
    sum["bridges"] = bridges.into();
    sum
}

/// To each sample of the longest history comes the last that each other had taken by then.
fn history(mut all: Vec<Value>, _: &Asked) -> Value {
    let mut lists: Vec<_> = all.iter_mut().map(|answer| list(answer, "samples")).collect();
    let age = |sample: &Value| sample["age_ms"].as_u64().unwrap_or(0);
    let longest = (0..lists.len()).max_by_key(|at| lists[*at].len()).unwrap_or(0);
    let mut sums = lists.swap_remove(longest);
    for sum in &mut sums {
        for others in &lists {
            let taken = others.partition_point(|other| age(other) >= age(sum));
            others[..taken].last().inspect(|other| add(sum, other));
        }
    }
    json!({"samples": sums})
}

fn page(mut all: Vec<Value>, asked: &Asked, name: &str) -> Value {
    let place = |item: &Value| match item["filter"].as_str() {
        Some(filter) => format!("{}\0{filter}", text(item, "client_id")),
        None => text(item, "client_id").to_owned(),
    };
    // Beyond the end of a page that has a next one, items of that partition would be missing.
    let cut_short = all.iter().filter(|answer| !answer["next"].is_null());
    let end = cut_short.filter_map(|answer| answer[name].as_array()?.last().map(place)).min();
    let total: Option<u64> = all.iter().map(|answer| answer["total"].as_u64()).sum();
    let mut items: BTreeMap<_, _> =
        joined(&mut all, name).into_iter().map(|it| (place(&it), it)).collect();
    let (limit, mut has_more) = (page_size(asked.limit).unwrap_or(1), end.is_some());
    while items.len() > limit
        || end.as_ref().zip(items.last_key_value()).is_some_and(|(end, last)| last.0 > end)
    {
        has_more = items.pop_last().is_some();
    }
    let next = items
        .last_key_value()
        .filter(|_| has_more)
        .map(|(last, _)| BASE64_URL_SAFE_NO_PAD.encode(last));
    let mut page = json!({name: items.into_values().collect::<Vec<_>>(), "next": next});
    total.inspect(|total| page["total"] = (*total).into());
    page
}

fn bans(mut all: Vec<Value>, _: &Asked) -> Value {
    let by_id = |ban: Value| (ban["id"].as_u64(), ban);
    let bans: IndexMap<_, _> = joined(&mut all, "bans").into_iter().map(by_id).collect();
    json!({"bans": bans.into_values().collect::<Vec<_>>()})
}

/// The first answer is from the publisher's partition.
fn explanation(mut all: Vec<Value>, asked: &Asked) -> Value {
    let (mut receivers, mut groups) = (joined(&mut all, "receivers"), HashSet::new());
    receivers.retain(|it| !text(it, "client_id").starts_with("$partition/"));
    if receivers.iter().any(|it| it["outcome"] != "no_session") {
        receivers.retain(|it| it["outcome"] != "no_session");
    }
    receivers.dedup();
    // Each partition names its own member, and only one of those would get it.
    receivers.retain(|it| it["group"].as_str().is_none_or(|group| groups.insert(group.to_owned())));
    let refusal = all.iter().find_map(|it| it["refusal"].as_str()).map(str::to_owned);
    for receiver in receivers.iter_mut().filter(|it| refusal.is_some() && it["gets_it"] == true) {
        (receiver["gets_it"], receiver["outcome"]) = (false.into(), "publish_refused".into());
        receiver["reason"] = "it would get it, but the publish is refused".into();
    }
    let (served, mut missed): (Vec<_>, Vec<_>) =
        receivers.into_iter().partition(|it| it["gets_it"] == true);
    let summary = match (&refusal, &asked.subscriber, missed.first()) {
        (Some(why), ..) => format!("The publish would be refused: {why}."),
        (_, Some(id), _) if !served.is_empty() => format!("{id:?} would get it."),
        (_, Some(id), Some(first)) => {
            format!("{id:?} would not get it: {}.", text(first, "reason"))
        }
        (.., None) if served.is_empty() => {
            "Nobody would get it: no filter matches the topic.".to_owned()
        }
        _ => format!(
            "{} of {} matching subscribers and groups would get it.",
            served.len(),
            served.len() + missed.len()
        ),
    };
    missed.extend(served);
    let mut merged = all[0].clone();
    let lists = [
        (missed, MAX_RECEIVERS),
        (joined(&mut all, "near_misses"), MAX_NOTES),
        (joined(&mut all, "recent"), MAX_NOTES),
    ];
    let is_cut = all.iter().any(|it| it["truncated"] == true)
        || lists[..2].iter().any(|(it, most)| it.len() > *most);
    for (name, (mut items, most)) in ["receivers", "near_misses", "recent"].into_iter().zip(lists) {
        items.truncate(most);
        merged[name] = items.into();
    }
    (merged["summary"], merged["refusal"], merged["truncated"]) =
        (summary.into(), refusal.into(), is_cut.into());
    merged
}

/// What belongs to a partition gets its number as a label. Only partition 0 gives the retained
/// messages, so that a sum counts them once.
pub(super) fn metrics(texts: &[(u16, String)]) -> String {
    let mut families: IndexMap<&str, String> = IndexMap::new();
    for (partition, text) in texts {
        for family in text.split("# HELP ").skip(1) {
            let name = family.split(' ').next().unwrap_or_default();
            let (is_new, is_of_node) =
                (!families.contains_key(name), OF_THE_NODE.iter().any(|it| name.starts_with(it)));
            if (is_of_node && !is_new) || (name.starts_with("caddis_retained_") && *partition > 0) {
                continue;
            }
            let out = families.entry(name).or_default();
            for (at, line) in family.lines().enumerate() {
                let _ = match line.split_at(line.find(['{', ' ']).unwrap_or(0)) {
                    _ if at < 2 && !is_new => continue,
                    _ if at == 0 => writeln!(out, "# HELP {line}"),
                    _ if at == 1 || is_of_node => writeln!(out, "{line}"),
                    (name, rest) => match rest.strip_prefix('{') {
                        Some(rest) => writeln!(out, "{name}{{partition=\"{partition}\",{rest}"),
                        None => writeln!(out, "{name}{{partition=\"{partition}\"}}{rest}"),
                    },
                };
            }
        }
    }
    families.into_values().collect()
}
