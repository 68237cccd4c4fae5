//! Asking a web service whether a login is right.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use serde_json::Value;
use tokio::sync::Semaphore;

use super::{Attempt, Proof};
use crate::config::{self, ConfigError, text};
use crate::events::CloseCause;
use crate::http::{Client, Failure, Response};

const MAX_OPEN_REQUESTS: usize = 128;
/// How services for EMQX, RabbitMQ and VerneMQ say no, or that they do not know the user.
const REFUSALS: [&str; 5] = ["deny", "ignore", "next", "error", "false"];

pub(super) struct Callback {
    client: Client,
    headers: HeaderMap,
    timeout: Duration,
    turns: Semaphore,
}

impl Callback {
    pub(super) fn load(url: &str, settings: &config::Callback) -> Result<Self, ConfigError> {
        let url = url
            .parse()
            .map_err(|error| ConfigError::new(format!("callback.url is not valid: {error}")))?;
        let token = settings.token_file.as_deref().map(|path| {
            HeaderValue::try_from(format!("Bearer {}", text::read_secret(path)?.trim())).map_err(
                |_| ConfigError::new("holds a character that a header cannot").at(path.display()),
            )
        });
        Ok(Self {
            headers: token.transpose()?.map(|token| (AUTHORIZATION, token)).into_iter().collect(),
            client: Client::new(url, settings.ca.as_deref())?,
            timeout: settings.timeout,
            turns: Semaphore::new(MAX_OPEN_REQUESTS),
        })
    }

    pub(super) fn proof(&self) -> Proof {
        Proof::of("callback")
    }

    pub(super) async fn ask(&self, attempt: &Attempt) -> Result<bool, CloseCause> {
        let outcome = match tokio::time::timeout(self.timeout, self.post(attempt)).await {
            Ok(Ok(response)) => allows(&response),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err(format!(
                "it did not answer within {} (callback.timeout)",
                humantime::format_duration(self.timeout)
            )),
        };
        outcome.map_err(CloseCause::CallbackFailed)
    }

    async fn post(&self, attempt: &Attempt) -> Result<Response, Failure> {
        let _turn = self.turns.acquire().await?;
        let mut body = serde_json::json!({
            "client_id": &*attempt.client_id,
            "username": attempt.username,
            "address": attempt.address.map(|address| address.to_string()),
        });
        match str::from_utf8(&attempt.password) {
            Ok(password) => body["password"] = password.into(),
            Err(_) => body["password_base64"] = STANDARD.encode(&attempt.password).into(),
        }
        self.client.post_json(&body.to_string(), &self.headers).await
    }
}

fn allows(response: &Response) -> Result<bool, String> {
    match response.status {
        StatusCode::OK | StatusCode::NO_CONTENT => {}
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => return Ok(false),
        status => return Err(format!("it answered with status {}", status.as_u16())),
    }
    let body = String::from_utf8_lossy(&response.body);
    let body = body.trim_start_matches('\u{FEFF}').trim();
    let is_refusal = |word: &str| REFUSALS.iter().any(|it| it.eq_ignore_ascii_case(word.trim()));
    if !body.starts_with('{') {
        return Ok(!is_refusal(body.strip_prefix("result=").unwrap_or(body).trim_matches('"')));
    }
    // What cannot be read may have been a refusal.
    let answer = serde_json::from_str::<Value>(body).ok().filter(|_| response.is_whole);
    let answer = answer.ok_or("its answer is not valid JSON, or has more than 256 KiB")?;
    let mut fields = answer.as_object().into_iter().flatten();
    Ok(!fields.any(|(name, value)| {
        (name.eq_ignore_ascii_case("result") || name.eq_ignore_ascii_case("ok"))
            && (value == false
                || value.as_str().is_some_and(is_refusal)
                || value.get("error").is_some())
    }))
}
