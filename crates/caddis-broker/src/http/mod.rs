//! An HTTP/1.1 client for one address, which keeps its connections and follows no redirect.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{CONTENT_TYPE, HOST, USER_AGENT};
use hyper::{HeaderMap, Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::config::ConfigError;
use crate::pki::{ClientOptions, client_settings};

/// A firewall may have forgotten an older connection, and a request on it would only time out.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
const MAX_BODY: usize = 256 * 1024;

pub(crate) type Failure = Box<dyn Error + Send + Sync>;

pub(crate) struct Client {
    url: Uri,
    tls: Option<TlsConnector>,
    /// The latest last. There are no more of them than there have been requests at once.
    idle: Mutex<Vec<(Instant, SendRequest<String>)>>,
}

pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) body: Vec<u8>,
    /// False if that is only its start.
    pub(crate) is_whole: bool,
}

impl Client {
    /// `ca` is trusted in place of the public authorities.
    pub(crate) fn new(url: Uri, ca: Option<&Path>) -> Result<Self, ConfigError> {
        let options = ClientOptions::default();
        let tls = (url.scheme_str() == Some("https")).then(|| client_settings(ca, None, &options));
        let tls = tls.transpose()?.map(|settings| Arc::new(settings).into());
        Ok(Self { url, tls, idle: Mutex::default() })
    }

    /// It may be sent twice, if the server closes a kept connection just then.
    pub(crate) async fn post_json(
        &self,
        body: &str,
        extra: &HeaderMap,
    ) -> Result<Response, Failure> {
        if let Some(sender) = self.take_idle()
            && let Ok(response) = self.send(sender, body, extra).await
        {
            return Ok(response);
        }
        self.send(self.connect().await?, body, extra).await
    }

    fn take_idle(&self) -> Option<SendRequest<String>> {
        let mut idle = self.idle.lock();
        idle.retain(|(since, sender)| since.elapsed() < MAX_IDLE_TIME && !sender.is_closed());
        idle.pop().map(|(_, sender)| sender)
    }

    async fn connect(&self) -> Result<SendRequest<String>, Failure> {
        let host = self.url.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = self.url.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let socket = TcpStream::connect((host, port)).await?;
        socket.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => {
                start(tls.connect(ServerName::try_from(host.to_owned())?, socket).await?).await
            }
            None => start(socket).await,
        }
    }

    async fn send(
        &self,
        mut sender: SendRequest<String>,
        body: &str,
        extra: &HeaderMap,
    ) -> Result<Response, Failure> {
        let mut request =
            Request::post(self.url.path_and_query().map_or("/", |path| path.as_str()))
                .header(HOST, self.url.authority().map_or("", |authority| authority.as_str()))
                .header(USER_AGENT, concat!("caddis/", env!("CARGO_PKG_VERSION")))
                .header(CONTENT_TYPE, "application/json")
                .body(body.to_owned())?;
        request.headers_mut().extend(extra.clone());
        sender.ready().await?;
        let (head, mut incoming) = sender.send_request(request).await?.into_parts();

        let mut response = Response { status: head.status, body: Vec::new(), is_whole: false };
        while let Some(frame) = incoming.frame().await {
            response.body.extend(frame?.into_data().unwrap_or_default());
            if response.body.len() > MAX_BODY {
                return Ok(response);
            }
        }
        self.idle.lock().push((Instant::now(), sender));
        Ok(Response { is_whole: true, ..response })
    }
}

/// The connection's task ends when its sender is dropped.
async fn start(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<SendRequest<String>, Failure> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}
