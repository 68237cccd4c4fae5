//! Requests to the admin API of a running broker.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use caddis_codec::wire::Quoted;
use serde_json::Value;

use crate::health::reachable;

const MAX_ANSWER: u64 = 1 << 30;
const MAX_HEAD: u64 = 64 * 1024;

pub(crate) struct Api {
    /// A host and port.
    pub(crate) address: String,
    pub(crate) token: Option<String>,
    pub(crate) timeout: Duration,
}

pub(crate) fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let address = (reachable(host), port).to_socket_addrs()?.min().ok_or(ErrorKind::NotFound)?;
    let stream = TcpStream::connect_timeout(&address, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    Ok(stream)
}

/// Reads until the other side closes.
pub(crate) fn exchange(mut stream: impl Read + Write, request: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_all(request)?;
    let mut answer = Vec::new();
    stream.take(MAX_ANSWER).read_to_end(&mut answer)?;
    Ok(answer)
}

/// An answer whose body is still to be read.
pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) length: Option<u64>,
    /// The partitions of a cluster that it leaves out.
    pub(super) unanswered: Option<String>,
    pub(super) body: BufReader<TcpStream>,
}

fn foreign(text: &[u8]) -> io::Error {
    let text = String::from_utf8_lossy(text);
    io::Error::other(format!(
        "it does not answer as Caddis's admin API does, but with {}",
        Quoted(&text)
    ))
}

impl Answer {
    fn read(stream: TcpStream) -> io::Result<Self> {
        let (mut body, mut head) = (BufReader::with_capacity(256 * 1024, stream), Vec::new());
        let mut limited = (&mut body).take(MAX_HEAD);
        while limited.read_until(b'\n', &mut head)? > 2 {}
        let text = String::from_utf8_lossy(&head).to_ascii_lowercase();
        let status = text.strip_prefix("http/").and_then(|it| it.split(' ').nth(1)?.parse().ok());
        let header = |name| text.lines().find_map(|it| Some(it.strip_prefix(name)?.trim()));
        let length = header("content-length:").and_then(|it| it.parse().ok());
        let unanswered = header("caddis-unanswered:").map(|it| it.escape_debug().collect());
        Ok(Self { status: status.ok_or_else(|| foreign(&head))?, length, unanswered, body })
    }

    /// The status and the body.
    pub(super) fn into_json(self) -> io::Result<(u16, Value)> {
        let mut text = Vec::new();
        self.body.take(MAX_ANSWER).read_to_end(&mut text)?;
        match self.status {
            204 => Ok((204, Value::Null)),
            status => Ok((status, serde_json::from_slice(&text).map_err(|_| foreign(&text))?)),
        }
    }
}

impl Api {
    /// The status and the body.
    pub(crate) fn get(&self, path: &str) -> io::Result<(u16, Value)> {
        self.send("GET", path, &Value::Null)?.into_json()
    }

    pub(super) fn send(&self, method: &str, path: &str, body: &Value) -> io::Result<Answer> {
        let parts = self
            .address
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host.trim_matches(['[', ']']), port.parse().ok()?)));
        let (host, port) =
            parts.ok_or_else(|| io::Error::other("the address must be a host and port"))?;
        let bearer = self
            .token
            .as_ref()
            .map(|token| format!("Authorization: Bearer {token}\r\n"))
            .unwrap_or_default();
        let body = if body.is_null() { String::new() } else { body.to_string() };
        // Under HTTP/1.0 the body is all that comes before the close.
        let request = format!(
            "{method} {path} HTTP/1.0\r\nHost: localhost\r\nContent-Length: {}\r\n{bearer}\r\n{body}",
            body.len()
        );
        let mut stream = connect(host, port, self.timeout)?;
        stream.write_all(request.as_bytes())?;
        Answer::read(stream)
    }
}
