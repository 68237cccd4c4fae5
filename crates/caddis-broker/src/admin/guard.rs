//! Who may use the API: the bearer of the token, and no web page from another origin.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::{ApiError, dashboard};
use crate::auth::Secret;
use crate::config::split_address;

/// Nobody can register a name under these, so no web page can have been loaded from one by a stranger.
const PRIVATE_SUFFIXES: [&str; 6] =
    [".localhost", ".local", ".internal", ".test", ".svc", ".home.arpa"];

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) struct Guard {
    token: Option<Secret>,
    allowed_hosts: Vec<String>,
}

pub(super) async fn check(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let admitted = match request.uri().path() {
        "/healthz" | "/livez" => Ok(()),
        path => {
            guard.admit(request.headers(), dashboard::FILES.iter().any(|(own, ..)| *own == path))
        }
    };
    let mut response = match admitted {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers
        .insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

impl Guard {
    pub(super) fn new(token: Option<Secret>, allowed_hosts: &[String]) -> Self {
        let name =
            |entry: &String| split_address(entry).map_or_else(|_| entry.clone(), |(name, _)| name);
        Self { token, allowed_hosts: allowed_hosts.iter().map(name).collect() }
    }

    /// The dashboard's own files hold nothing of the broker's, and must load before anyone can log in.
    fn admit(&self, headers: &HeaderMap, is_page: bool) -> Result<(), ApiError> {
        let text = |name: &str| {
            headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or("?"))
        };
        let forbid =
            |name: &str, words: &str| Err(ApiError::new(StatusCode::FORBIDDEN, words).about(name));

        let host = text("host");
        let is_own = |origin: &str| {
            origin
                .split_once("://")
                .zip(host)
                .is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host))
        };
        // A browser sends no Origin for an image or a script, but says where the page is from.
        let is_link = is_page && text("sec-fetch-dest") == Some("document");
        let is_foreign = text("origin").is_some_and(|origin| !is_own(origin))
            || (matches!(text("sec-fetch-site"), Some("cross-site" | "same-site")) && !is_link);
        if is_foreign {
            return forbid("Origin", "a web page from another origin may not use this API");
        }

        if let Some(token) = self.token {
            let given = text("authorization").and_then(|value| value.split_once(' '));
            let given = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            if is_page || given.is_some_and(|(_, given)| Secret::new(given.trim()) == token) {
                return Ok(());
            }
            let words = "send the token of admin.token_file as Authorization: Bearer TOKEN";
            return Err(ApiError::new(StatusCode::UNAUTHORIZED, words).about("Authorization"));
        }
        // A page can point its own public name at this address, and is then of the same origin.
        if host.is_some_and(|host| !self.knows_host(host)) {
            return forbid(
                "Host",
                "this is a public host name; if it is yours, add it to admin.allowed_hosts",
            );
        }
        Ok(())
    }

    fn knows_host(&self, host: &str) -> bool {
        split_address(host).is_ok_and(|(name, _)| {
            name.parse::<IpAddr>().is_ok()
                || !name.contains('.')
                || PRIVATE_SUFFIXES
                    .iter()
                    .any(|suffix| name.trim_end_matches('.').ends_with(suffix))
                || self.allowed_hosts.contains(&name)
        })
    }
}
