//! With several partitions, a request goes to each, and the answers become one.

use std::time::Duration;

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use serde_json::Value;
use tokio::time::timeout;

use super::{ask_owner, merge, streams};
use crate::admin::ApiError;
use crate::cluster::Node;
use crate::message::Partition;

pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST: usize = 1024 * 1024;
const MAX_ANSWER: usize = 64 * 1024 * 1024;

async fn ask(node: &Node, partition: u16, request: Request) -> Result<Response, String> {
    let answer = timeout(ANSWER_TIMEOUT, ask_owner(node, partition, request)).await;
    answer.unwrap_or_else(|_| Err("its owner did not answer".to_owned()))
}

fn parameter(head: &Parts, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(head.uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

/// Only the publisher's own partition knows who that is, so the others are asked about a message of the broker's.
fn without_publisher(head: &Parts) -> Parts {
    let pairs = head.uri.query().unwrap_or_default().split('&');
    let kept: Vec<_> =
        pairs.filter(|it| !it.starts_with("publisher=") && !it.starts_with("user=")).collect();
    let mut head = head.clone();
    head.uri = format!("{}?{}", head.uri.path(), kept.join("&")).parse().unwrap_or(head.uri);
    head
}

pub(super) async fn ask_all(node: &Node, request: Request) -> Result<Response, ApiError> {
    let (head, body) = request.into_parts();
    let too_large = |_| ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is too large");
    let body = timeout(crate::admin::READ_TIMEOUT, to_bytes(body, MAX_REQUEST)).await;
    let body = body
        .map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body did not come in time"))?
        .map_err(too_large)?;
    let (path, count) = (head.uri.path(), node.partitions().end);
    let first = parameter(&head, "publisher").map_or(0, |id| Partition::of(&id, count).number);
    let ask_one = async |turn: u16| {
        let head = if turn > 0 && path == "/api/v1/explain" {
            without_publisher(&head)
        } else {
            head.clone()
        };
        let partition = (first + turn) % count;
        (partition, ask(node, partition, Request::from_parts(head, body.clone().into())).await)
    };
    let (mut answers, mut refusal, mut unanswered, mut why) =
        (Vec::new(), None, Vec::new(), String::new());
    for (partition, answer) in join_all(node.partitions().map(ask_one)).await {
        match answer {
            Ok(answer) if answer.status().is_success() => answers.push(answer),
            Ok(other) => _ = refusal.get_or_insert(other),
            Err(words) => (why, ()) = (words, unanswered.push(partition)),
        }
    }
    unanswered.sort_unstable();
    let list = unanswered.iter().map(u16::to_string).collect::<Vec<_>>().join(", ");
    // Only one partition has a given client.
    let is_for_one = path.starts_with("/api/v1/clients/");
    let is_change = head.method != Method::GET && !is_for_one;
    let lacks_subject =
        ["publisher", "subscriber"].into_iter().filter_map(|it| parameter(&head, it)).any(|id| {
            path == "/api/v1/explain" && unanswered.contains(&Partition::of(&id, count).number)
        });
    if !unanswered.is_empty() && (answers.is_empty() || is_change || lacks_subject) {
        let others = if is_change { ". Any others have done what was asked" } else { "" };
        let words = format!("no answer came from the partitions {list}, since {why}{others}");
        return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, words));
    } else if let Some(refusal) =
        refusal.filter(|it| answers.is_empty() || it.status() != StatusCode::NOT_FOUND)
    {
        return Ok(refusal);
    }

    let mut response = match merge::for_route(path).filter(|_| head.method == Method::GET) {
        Some(merge) => {
            let mut values = Vec::new();
            for answer in answers {
                let lost = || {
                    ApiError::new(
                        StatusCode::SERVICE_UNAVAILABLE,
                        "a partition's answer was cut short",
                    )
                };
                let bytes = to_bytes(answer.into_body(), MAX_ANSWER).await.map_err(|_| lost())?;
                values.push(serde_json::from_slice::<Value>(&bytes).map_err(|_| lost())?);
            }
            let limit = parameter(&head, "limit").and_then(|it| it.parse().ok());
            let mut merged =
                merge(values, &merge::Asked { limit, subscriber: parameter(&head, "subscriber") });
            if let Some(Value::String(summary)) =
                merged.get_mut("summary").filter(|_| !list.is_empty())
            {
                *summary +=
                    &format!(" That leaves out the partitions {list}, which did not answer.");
            }
            merged["unanswered"] = unanswered.clone().into();
            Json(merged).into_response()
        }
        None if matches!(path, "/api/v1/events" | "/api/v1/topics") => {
            let recent = parameter(&head, "recent").and_then(|it| it.parse().ok()).unwrap_or(0);
            streams::merge(answers, recent, unanswered.is_empty()).await
        }
        None => answers.swap_remove(0),
    };
    if let Some(list) = HeaderValue::try_from(list).ok().filter(|it| !it.is_empty()) {
        response.headers_mut().insert("caddis-unanswered", list);
    }
    Ok(response)
}

/// The metrics of the partitions that this node owns. Nothing if it owns none.
pub(super) async fn own_metrics(node: &Node, request: &Parts) -> Option<Response> {
    let mut texts = Vec::new();
    for partition in node.partitions().filter(|it| node.owns(*it)) {
        let Ok(answer) =
            ask(node, partition, Request::from_parts(request.clone(), Body::empty())).await
        else {
            continue;
        };
        let text = to_bytes(answer.into_body(), MAX_ANSWER).await.unwrap_or_default();
        texts.push((partition, String::from_utf8_lossy(&text).into_owned()));
    }
    let content_type = [(header::CONTENT_TYPE, crate::admin::metrics::CONTENT_TYPE)];
    (!texts.is_empty()).then(|| (content_type, merge::metrics(&texts)).into_response())
}
