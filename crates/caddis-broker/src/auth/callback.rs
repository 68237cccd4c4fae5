//! Asking a web service whether a login is right.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, HOST, HeaderValue};
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::{Attempt, Proof};
use crate::config::{self, ConfigError, text};
use crate::events::CloseCause;

const MAX_OPEN_REQUESTS: usize = 128;

type Failure = Box<dyn Error + Send + Sync>;

pub(super) struct Callback {
    url: Uri,
    token: Option<HeaderValue>,
    tls: Option<TlsConnector>,
    timeout: Duration,
    turns: Semaphore,
}

impl Callback {
    pub(super) fn load(url: &str, settings: &config::Callback) -> Result<Self, ConfigError> {
        let url: Uri = url
            .parse()
            .map_err(|error| ConfigError::new(format!("callback.url is not valid: {error}")))?;
        let token = settings.token_file.as_deref().map(|path| {
            HeaderValue::try_from(format!("Bearer {}", text::read_secret(path)?.trim())).map_err(
                |_| ConfigError::new("holds a character that a header cannot").at(path.display()),
            )
        });
        let tls = (url.scheme_str() == Some("https"))
            .then(|| config::trust::client_settings(settings.ca.as_deref(), None));
        Ok(Self {
            token: token.transpose()?,
            tls: tls.transpose()?.map(|settings| Arc::new(settings).into()),
            timeout: settings.timeout,
            turns: Semaphore::new(MAX_OPEN_REQUESTS),
            url,
        })
    }

    pub(super) fn proof(&self) -> Proof {
        Proof::of("callback")
    }

    pub(super) async fn ask(&self, attempt: &Attempt) -> Result<bool, CloseCause> {
        let problem = match tokio::time::timeout(self.timeout, self.post(attempt)).await {
            Ok(Ok(StatusCode::OK | StatusCode::NO_CONTENT)) => return Ok(true),
            Ok(Ok(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) => return Ok(false),
            Ok(Ok(status)) => format!("it answered with status {}", status.as_u16()),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!(
                "it did not answer within {} (callback.timeout)",
                humantime::format_duration(self.timeout)
            ),
        };
        Err(CloseCause::CallbackFailed(problem))
    }

    async fn post(&self, attempt: &Attempt) -> Result<StatusCode, Failure> {
        let _turn = self.turns.acquire().await?;
        let request = self.request(attempt)?;
        let host = self.url.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = self.url.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = TcpStream::connect((host, port)).await?;
        match &self.tls {
            Some(tls) => {
                exchange(
                    tls.connect(ServerName::try_from(host.to_owned())?, stream).await?,
                    request,
                )
                .await
            }
            None => exchange(stream, request).await,
        }
    }

    fn request(&self, attempt: &Attempt) -> Result<Request<String>, Failure> {
        let mut body = serde_json::json!({
            "client_id": &*attempt.client_id,
            "username": attempt.username,
            "address": attempt.address.map(|address| address.to_string()),
        });
        match str::from_utf8(&attempt.password) {
            Ok(password) => body["password"] = password.into(),
            Err(_) => body["password_base64"] = STANDARD.encode(&attempt.password).into(),
        }
        let mut request =
            Request::post(self.url.path_and_query().map_or("/", |path| path.as_str()))
                .header(HOST, self.url.authority().map_or("", |authority| authority.as_str()))
                .header(CONTENT_TYPE, "application/json")
                .header(CONNECTION, "close")
                .body(body.to_string())?;
        request.headers_mut().extend(self.token.clone().map(|token| (AUTHORIZATION, token)));
        Ok(request)
    }
}

/// The body of the answer is never read.
async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<String>,
) -> Result<StatusCode, Failure> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let answer = sender.send_request(request);
    // When the connection ends, the answer has come or has failed.
    let driving = async {
        let _ = connection.await;
        std::future::pending().await
    };
    tokio::select! {
        answer = answer => Ok(answer?.status()),
        never = driving => never,
    }
}
