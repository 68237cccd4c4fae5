//! Bodies and query strings, with errors that name the field.

use std::error::Error;
use std::fmt::Display;
use std::iter::successors;

use axum::body::HttpBody;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use super::{ApiError, READ_TIMEOUT};

pub(super) const DEFAULT_BODY_LIMIT: usize = 1024 * 1024;

/// For a route whose bodies may be larger than the default.
#[derive(Clone, Copy)]
pub(super) struct BodyLimit(pub(super) usize);

/// A JSON object, whatever the Content-Type says. An empty body is an empty object.
#[doc(hidden)]
pub struct JsonBody<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let limit =
            request.extensions().get().map_or(DEFAULT_BODY_LIMIT, |BodyLimit(limit)| *limit);
        let too_large = || {
            ApiError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body may have at most {limit} bytes"),
            )
            .about("body")
        };
        if request.body().size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let body =
            tokio::time::timeout(READ_TIMEOUT, axum::body::to_bytes(request.into_body(), limit))
                .await
                .map_err(|_| {
                    ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")
                })?
                .map_err(|error| {
                    // The connection's errors are hyper's. The only other is the limit's.
                    let mut causes = successors(error.source(), |&cause| cause.source());
                    match causes.find_map(|cause| cause.downcast_ref::<hyper::Error>()) {
                        Some(cause) => ApiError::field("body", cause),
                        None => too_large(),
                    }
                })?;
        let text = match body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&body).trim_ascii() {
            [] => b"{}",
            text => text,
        };
        let not_json = |why: &dyn Display| {
            ApiError::field("body", format_args!("must be one JSON object: {why}"))
        };
        if !text.starts_with(b"{") {
            return Err(not_json(&"it does not start with {"));
        }
        let mut json = serde_json::Deserializer::from_slice(text);
        let value = serde_path_to_error::deserialize(&mut json).map_err(|error| {
            match error.inner().is_data() {
                true => field_error(&error),
                false => not_json(error.inner()),
            }
        })?;
        json.end().map_err(|error| not_json(&error))?;
        Ok(Self(value))
    }
}

#[doc(hidden)]
pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = parts.uri.query().unwrap_or_default().split('&').map(keep_wildcards);
        let query = query.collect::<Vec<_>>().join("&");
        let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
        serde_path_to_error::deserialize(pairs).map(Self).map_err(|error| field_error(&error))
    }
}

/// HTTP libraries write a space as a plus, and people write a wildcard so. Only the wildcard is a
/// whole level of a topic.
fn keep_wildcards(pair: &str) -> String {
    let Some((name @ ("topic" | "filter"), filter)) = pair.split_once('=') else {
        return pair.to_owned();
    };
    let levels = filter.split('/').map(|level| if level == "+" { "%2B" } else { level });
    format!("{name}={}", levels.collect::<Vec<_>>().join("/"))
}

fn field_error(error: &serde_path_to_error::Error<impl Display>) -> ApiError {
    let words: String = error.inner().to_string().chars().take(500).collect();
    let words = words.rsplit_once(" at line ").map_or(words.as_str(), |(words, _)| words);
    // A field that is missing or doubled has no path, and is named in the words alone.
    let path: String = error.path().to_string().chars().take(200).collect();
    let field = if path == "." { words.split('`').nth(1).unwrap_or("body") } else { &path };
    ApiError::field(field, words)
}
