//! The commands that only look.

use std::num::NonZeroUsize;

use clap::Args;
use serde_json::{Value, json};

use super::Target;
use crate::failure::Failure;
use crate::terminal::{aligned, cell, table};

/// Enough of a payload for a table's cell.
const SHOWN_PAYLOAD: usize = 60;

#[derive(Args)]
struct Limit {
    /// List at most this many. The default is all
    #[arg(long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
}

impl Limit {
    fn get(&self) -> usize {
        self.limit.map_or(usize::MAX, NonZeroUsize::get)
    }
}

pub(super) fn listing(
    columns: &[(&str, &str)],
    rows: &[Value],
    has_more: bool,
    if_empty: &str,
) -> String {
    match (rows, has_more) {
        ([], _) => format!("{if_empty}\n"),
        (_, false) => table(columns, rows),
        (_, true) => table(columns, rows) + "There are more.\n",
    }
}

#[derive(Args)]
pub(crate) struct Clients {
    /// Describe this one client, with its subscriptions
    #[arg(conflicts_with_all = ["search", "state"])]
    client_id: Option<String>,
    /// Only those with this in their id, user or address
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Only those in this state
    #[arg(long, value_parser = ["connected", "offline", "gone"])]
    state: Option<String>,
    #[command(flatten)]
    limit: Limit,
    #[command(flatten)]
    target: Target,
}

impl Clients {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        if self.client_id.is_some() {
            return self.describe();
        }
        let wanted = [("search", self.search.clone()), ("state", self.state.clone())];
        let (clients, has_more) =
            self.target.api()?.list("clients", "clients", &wanted, self.limit.get())?;
        let columns = [
            ("CLIENT", "/client_id"),
            ("STATE", "/state"),
            ("USER", "/user"),
            ("ADDRESS", "/address"),
            ("MQTT", "/version"),
            ("SUBS", "/subscriptions"),
            ("QUEUED", "/queued_messages"),
            ("INFLIGHT", "/inflight"),
            ("DROPPED", "/dropped"),
            ("LAST ENDED BECAUSE", "/ending"),
        ];
        self.target.show(&json!({"clients": clients}), || {
            let rows: Vec<Value> = clients.iter().cloned().map(with_latest_ending).collect();
            listing(&columns, &rows, has_more, "There are no such clients.")
        })
    }

    fn describe(&self) -> Result<(), Failure> {
        let api = self.target.api()?;
        let client = api.ask("clients/-", &[("id", self.client_id.clone())])?;
        let (subscriptions, has_more) = api.list(
            "subscriptions",
            "subscriptions",
            &[("client_id", self.client_id.clone())],
            self.limit.get(),
        )?;
        self.target.show(&json!({"client": client, "subscriptions": subscriptions}), || {
            let row = |name: &str| {
                let value = &client[name];
                let text = match name {
                    _ if !value.is_object() => cell(value),
                    "will" => format!("{} on {}", cell(&with_shown_payload(value.clone())["payload"]), cell(&value["topic"])),
                    _ => format!("{}: {}", cell(&value["at"]), cell(&value["cause"])),
                };
                vec![name.replace('_', " "), text]
            };
            let names = "client_id state user address version connected_at keep_alive_seconds will queued_messages queued_bytes inflight \
                dropped expires_in_seconds last_disconnect last_refusal";
            let columns = [("FILTER", "/filter"), ("QOS", "/qos"), ("NO LOCAL", "/no_local"), ("RETAIN AS PUBLISHED", "/retain_as_published"), ("ID", "/identifier")];
            aligned(names.split(' ').map(row).collect()) + "\n" + &listing(&columns, &subscriptions, has_more, "It has no subscriptions.")
        })
    }
}

fn with_latest_ending(mut client: Value) -> Value {
    let (left, refused) = (&client["last_disconnect"], &client["last_refusal"]);
    client["ending"] = match refused["cause"].as_str() {
        Some(cause) if refused["at"].as_str() >= left["at"].as_str() => {
            format!("refused: {cause}").into()
        }
        _ => left["cause"].clone(),
    };
    client
}

#[derive(Args)]
pub(crate) struct Retained {
    /// Only those that match this filter
    #[arg(default_value = "#")]
    filter: String,
    #[command(flatten)]
    limit: Limit,
    #[command(flatten)]
    target: Target,
}

impl Retained {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        let most = if self.target.json { usize::MAX } else { SHOWN_PAYLOAD };
        let wanted =
            [("filter", Some(self.filter.clone())), ("max_payload", Some(most.to_string()))];
        let (messages, has_more) =
            self.target.api()?.list("retained", "messages", &wanted, self.limit.get())?;
        self.target.show(&json!({"messages": messages}), || {
            let rows: Vec<Value> = messages.iter().cloned().map(with_shown_payload).collect();
            let columns =
                [("TOPIC", "/topic"), ("QOS", "/qos"), ("BYTES", "/size"), ("PAYLOAD", "/payload")];
            listing(&columns, &rows, has_more, "No retained message matches.")
        })
    }
}

fn with_shown_payload(mut message: Value) -> Value {
    let rest = if message["truncated"] == true { "..." } else { "" };
    message["payload"] = message["payload"]
        .as_str()
        .map_or("(binary)".to_owned(), |text| format!("{text}{rest}"))
        .into();
    message
}

#[derive(Args)]
pub(crate) struct Explain {
    /// The topic that a message would be published to
    topic: String,
    /// The client that would publish it
    #[arg(long, value_name = "CLIENT_ID")]
    publisher: Option<String>,
    /// The publisher's user, if it is not that of its session
    #[arg(long)]
    user: Option<String>,
    /// Ask about this client alone
    #[arg(long, value_name = "CLIENT_ID")]
    subscriber: Option<String>,
    /// Its QoS. The default is 1
    #[arg(long)]
    qos: Option<u8>,
    /// It would be retained
    #[arg(long)]
    retain: bool,
    /// The size of its payload
    #[arg(long, value_name = "BYTES")]
    size: Option<usize>,
    #[command(flatten)]
    target: Target,
}

impl Explain {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        let question = [
            ("topic", Some(self.topic.clone())),
            ("publisher", self.publisher.clone()),
            ("user", self.user.clone()),
            ("subscriber", self.subscriber.clone()),
            ("qos", self.qos.map(|qos| qos.to_string())),
            ("retain", Some(self.retain.to_string())),
            ("size", self.size.map(|size| size.to_string())),
        ];
        let answer = self.target.api()?.ask("explain", &question)?;
        self.target.show(&answer, || {
            let section = |list: &str, columns: &[(&str, &str)]| match answer[list].as_array() {
                Some(rows) if !rows.is_empty() => format!("\n{}", table(columns, rows)),
                _ => String::new(),
            };
            let note =
                |flag: &str, words: &'static str| if answer[flag] == true { words } else { "" };
            [
                &cell(&answer["summary"]),
                "\n",
                note("has_retained", "The topic has a retained message.\n"),
                &section(
                    "receivers",
                    &[
                        ("CLIENT", "/client_id"),
                        ("GETS IT", "/gets_it"),
                        ("QOS", "/qos"),
                        ("FILTER", "/filters"),
                        ("WHY", "/reason"),
                    ],
                ),
                &section(
                    "near_misses",
                    &[("CLIENT", "/client_id"), ("NEAR MISS", "/filter"), ("WHY", "/reason")],
                ),
                &section(
                    "recent",
                    &[
                        ("LATELY", "/type"),
                        ("LAST AT", "/at"),
                        ("TIMES", "/count"),
                        ("CLIENT", "/client_id"),
                        ("WHY", "/cause"),
                    ],
                ),
                note("truncated", "\nThere were too many to look at, so there may be more.\n"),
            ]
            .concat()
        })
    }
}
