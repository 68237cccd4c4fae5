//! The commands that use the admin API of a running broker.

mod actions;
mod api;
mod backup;
mod cluster;
mod commands;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::Duration;

use caddis_broker::Config;
use caddis_broker::internal::read_secret;
use clap::Args;
use serde_json::Value;

use crate::failure::{Failure, print, tell};
use crate::settings::{from_file_and_variables, text_variable};
use crate::terminal::{cell, safe_json};
pub(crate) use actions::{Ban, Kick, Reload};
use api::Answer;
pub(crate) use api::{Api, connect, exchange};
pub(crate) use backup::Backup;
pub(crate) use cluster::Cluster;
pub(crate) use commands::{Clients, Explain, Retained};

const DEFAULT_ADDRESS: &str = "127.0.0.1:8080";
const TIMEOUT: Duration = Duration::from_secs(30);
/// For what takes longer the more the broker holds.
const LONG_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Args)]
struct Target {
    /// The broker's admin address. The default is that of the settings, or else 127.0.0.1:8080 [env: CADDIS_ADMIN]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// Take the address and the token from these settings [env: CADDIS_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Take the token from this file. CADDIS_ADMIN_TOKEN may hold the token itself
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

type Parameters<'a> = [(&'a str, Option<String>)];

impl Target {
    fn api(&self) -> Result<Api, Failure> {
        let settings = from_file_and_variables(self.config.clone(), Config::default())?.admin;
        // `caddis test` sets the URL for its command.
        let variables = text_variable("CADDIS_ADMIN_URL")?.or(text_variable("CADDIS_ADMIN")?);
        let address = self
            .admin
            .clone()
            .or(variables)
            .or(settings.listen)
            .unwrap_or(DEFAULT_ADDRESS.to_owned());
        let token = match (&self.token_file, text_variable("CADDIS_ADMIN_TOKEN")?) {
            (None, Some(token)) => Some(token),
            (given, _) => given
                .as_ref()
                .or(settings.token_file.as_ref())
                .map(|path| read_secret(path))
                .transpose()?,
        };
        let address = address.trim_start_matches("http://").trim_end_matches('/').to_owned();
        if address.contains("://") {
            return Err(Failure::Usage(
                "the admin address is plain HTTP; give it as HOST:PORT".to_owned(),
            ));
        }
        Ok(Api { address, token: token.map(|token| token.trim().to_owned()), timeout: TIMEOUT })
    }

    fn show(&self, answer: &Value, as_text: impl FnOnce() -> String) -> Result<(), Failure> {
        print(&if self.json { safe_json(&format!("{answer:#}\n")) } else { as_text() })
    }
}

impl Api {
    fn ask(&self, route: &str, parameters: &Parameters<'_>) -> Result<Value, Failure> {
        self.act("GET", route, parameters, &Value::Null)
    }

    fn act(
        &self,
        method: &str,
        route: &str,
        parameters: &Parameters<'_>,
        body: &Value,
    ) -> Result<Value, Failure> {
        let given = parameters.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(given)
            .finish()
            .replace('+', "%20");
        let answer = self.send(method, &format!("/api/v1/{route}?{query}"), body);
        if let Ok(Answer { unanswered: Some(list), .. }) = &answer {
            tell(&format!("warning: this leaves out the partitions {list}, which did not answer"));
        }
        let (status, body) =
            answer.and_then(Answer::into_json).map_err(|it| self.unreachable(&it))?;
        if (200..300).contains(&status) { Ok(body) } else { Err(refusal(status, &body)) }
    }

    fn unreachable(&self, error: &io::Error) -> Failure {
        let address = &self.address;
        Failure::Other(match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => {
                format!("the broker at {address} did not answer in time")
            }
            _ => format!(
                "cannot ask the broker at {address}: {error}; start it with --admin ADDR, and give the same here"
            ),
        })
    }

    /// Goes through the pages until it has `most` of the list that is named `list`. With them comes whether there are more.
    fn list(
        &self,
        route: &str,
        list: &str,
        parameters: &Parameters<'_>,
        most: usize,
    ) -> Result<(Vec<Value>, bool), Failure> {
        let (mut items, mut after) = (Vec::new(), None);
        loop {
            let paging =
                [("after", after), ("limit", Some((most - items.len()).min(1000).to_string()))];
            let mut page = self.ask(route, &[parameters, &paging].concat())?;
            items.append(page[list].as_array_mut().unwrap_or(&mut Vec::new()));
            after = page["next"].as_str().map(str::to_owned);
            if after.is_none() || items.len() >= most {
                return Ok((items, after.is_some()));
            }
        }
    }
}

fn refusal(status: u16, body: &Value) -> Failure {
    match status {
        400 | 422 => Failure::Usage(cell(&body["error"])),
        401 => Failure::Other(
            "the token is missing or wrong; give --token-file, --config or CADDIS_ADMIN_TOKEN"
                .to_owned(),
        ),
        _ => Failure::Other(cell(&body["error"])),
    }
}
