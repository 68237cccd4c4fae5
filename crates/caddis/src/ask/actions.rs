//! `caddis kick`, `ban` and `reload`.

use std::net::IpAddr;
use std::time::Duration;

use caddis_broker::internal::network_of;
use caddis_codec::wire::Quoted;
use clap::Args;
use serde_json::{Value, json};

use super::commands::listing;
use super::{Api, LONG_TIMEOUT, Target};
use crate::arguments::parse_seconds;
use crate::failure::Failure;
use crate::terminal::cell;

#[derive(Args)]
pub(crate) struct Kick {
    /// The client
    client_id: String,
    /// End its session too, with its subscriptions and queued messages
    #[arg(long)]
    delete_session: bool,
    #[command(flatten)]
    target: Target,
}

impl Kick {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        let (api, id) = (self.target.api()?, [("id", Some(self.client_id.clone()))]);
        let was_connected = api.ask("clients/-", &id)?["state"] == "connected";
        let (method, route, outcome) = match (self.delete_session, was_connected) {
            (true, _) => ("DELETE", "clients/-", "is disconnected, and its session is gone"),
            (false, true) => ("POST", "clients/-/disconnect", "is disconnected, and may come back"),
            (false, false) => {
                return Err(Failure::Other(format!(
                    "{} is not connected",
                    Quoted(&self.client_id)
                )));
            }
        };
        api.act(method, route, &id, &Value::Null)?;
        let answer =
            json!({"was_connected": was_connected, "session_deleted": self.delete_session});
        self.target.show(&answer, || format!("{} {outcome}.\n", Quoted(&self.client_id)))
    }
}

#[derive(Args)]
pub(crate) struct Ban {
    /// The client id to keep out. With nobody named, the bans in force are listed
    #[arg(group = "subject")]
    client_id: Option<String>,
    /// Keep this user out
    #[arg(long, value_name = "NAME", group = "subject")]
    user: Option<String>,
    /// Keep this address out. An IPv6 address stands for its /64
    #[arg(long, value_name = "IP", group = "subject")]
    address: Option<IpAddr>,
    /// How long the ban lasts [default: 1h]
    #[arg(long = "for", value_name = "TIME", value_parser = parse_seconds, requires = "subject")]
    seconds: Option<u32>,
    /// Lift the ban
    #[arg(long, requires = "subject", conflicts_with = "seconds")]
    lift: bool,
    #[command(flatten)]
    target: Target,
}

impl Ban {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        let api = self.target.api()?;
        let (field, name) = match (&self.client_id, &self.user, self.address) {
            (Some(id), ..) => ("client_id", id.clone()),
            (_, Some(name), _) => ("user", name.clone()),
            (.., Some(address)) => ("address", network_of(address).to_string()),
            _ => return self.list(&api),
        };
        let subject = format!("{} {}", field.replace('_', " "), Quoted(&name));
        if self.lift {
            let bans = bans(&api)?;
            let ban = bans.iter().find(|ban| ban[field] == name);
            let ban = ban.ok_or_else(|| Failure::Other(format!("the {subject} is not banned")))?;
            api.act("DELETE", &format!("bans/{}", ban["id"]), &[], &Value::Null)?;
            return self.target.show(ban, || format!("The {subject} is let in again.\n"));
        }
        let seconds = self.seconds.unwrap_or(3600);
        let ban = api.act("POST", "bans", &[], &json!({field: name, "seconds": seconds}))?;
        let span = humantime::format_duration(Duration::from_secs(seconds.into()));
        self.target
            .show(&ban, || format!("The {subject} is banned for {span}, or until a restart.\n"))
    }

    fn list(&self, api: &Api) -> Result<(), Failure> {
        let columns = [
            ("CLIENT", "/client_id"),
            ("USER", "/user"),
            ("ADDRESS", "/address"),
            ("SECONDS LEFT", "/expires_in_seconds"),
        ];
        let bans = bans(api)?;
        self.target
            .show(&json!({"bans": bans}), || listing(&columns, &bans, false, "Nobody is banned."))
    }
}

fn bans(api: &Api) -> Result<Vec<Value>, Failure> {
    Ok(api.ask("bans", &[])?["bans"].as_array().cloned().unwrap_or_default())
}

#[derive(Args)]
pub(crate) struct Reload {
    #[command(flatten)]
    target: Target,
}

impl Reload {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        let api = Api { timeout: LONG_TIMEOUT, ..self.target.api()? };
        let outcome = api.act("POST", "reload", &[], &Value::Null)?;
        self.target.show(&outcome, || match &outcome["needs_restart"] {
            Value::Array(keys) if keys.is_empty() => "Reloaded.\n".to_owned(),
            keys => format!("Reloaded. Changes to {} take a restart.\n", cell(keys)),
        })
    }
}
