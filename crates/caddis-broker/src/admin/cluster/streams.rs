//! The streams of several partitions as one.

use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::response::{IntoResponse, Response};
use bytes::BytesMut;
use futures_util::future::join_all;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::fan_out::ANSWER_TIMEOUT;
use crate::admin::stream::COMMENT;

/// A stream that lacks a partition ends after this, so that its reader opens a whole one.
const PARTIAL_STREAM_TIME: Duration = Duration::from_secs(5);

/// Its events and comments one by one, and then `None`.
type Events = BoxStream<'static, Option<Bytes>>;

fn events_of(answer: Response) -> Events {
    let mut held = BytesMut::new();
    let events = answer.into_body().into_data_stream().flat_map(move |chunk| {
        let Ok(chunk) = chunk else { return stream::iter(vec![None]) };
        held.extend_from_slice(&chunk);
        let next = || {
            let end = held.windows(2).position(|pair| pair == b"\n\n")?;
            Some(Some(held.split_to(end + 2).freeze()))
        };
        stream::iter(std::iter::from_fn(next).collect::<Vec<_>>())
    });
    events.chain(stream::iter([None])).boxed()
}

/// Those between the first two comments.
async fn take_past(events: &mut Events) -> Vec<Bytes> {
    let past = events.skip(1).scan((), |(), event| ready(event.filter(|it| it != COMMENT)));
    timeout(ANSWER_TIMEOUT, past.collect()).await.unwrap_or_default()
}

fn date_of(event: &Bytes) -> Option<String> {
    let event: Value = serde_json::from_slice(event.strip_prefix(b"data: ")?).ok()?;
    event["at"].as_str().map(str::to_owned)
}

/// It begins with the last `recent` of their past events, and ends with the first of them to end, as
/// when that partition moves.
pub(super) async fn merge(answers: Vec<Response>, recent: usize, is_whole: bool) -> Response {
    let headers = answers.first().map(|it| it.headers().clone()).unwrap_or_default();
    let mut all: Vec<_> = answers.into_iter().map(events_of).collect();
    let mut past = join_all(all.iter_mut().map(take_past)).await.concat();
    past.sort_by_cached_key(date_of);
    past.drain(..past.len().saturating_sub(recent));
    past.insert(0, COMMENT.into());

    let live = stream::select_all(all).scan((), |(), event| ready(event));
    let end = sleep(if is_whole { Duration::MAX } else { PARTIAL_STREAM_TIME });
    let chunks = stream::iter(past).chain(live).ready_chunks(256);
    let chunks = chunks.map(|events| Ok::<_, Infallible>(events.concat()));
    (headers, Body::from_stream(chunks.take_until(end))).into_response()
}
