//! An HTTP client that sends just the headers that a test gives it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::*;

#[derive(Clone)]
pub(crate) struct Api {
    pub(crate) address: SocketAddr,
    headers: Vec<(&'static str, String)>,
}

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    /// In lower case.
    pub(crate) head: String,
    /// Null if there is none.
    pub(crate) body: Value,
}

impl Api {
    /// At the first `http://` address in the line.
    pub(crate) fn named_in(line: &str) -> Self {
        let address = line.split(' ').find_map(|url| url.strip_prefix("http://"));
        let address: SocketAddr = address.unwrap().parse().unwrap();
        Self { address, headers: vec![("Host", address.to_string())] }
    }

    pub(crate) fn header(&self, name: &'static str, value: &str) -> Self {
        let mut api = self.clone();
        api.headers.retain(|(other, _)| *other != name);
        api.headers.push((name, value.to_owned()));
        api
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Response {
        self.request("GET", path, "")
    }

    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: Value) -> Response {
        self.request("POST", path, &body.to_string())
    }

    #[track_caller]
    pub(crate) fn request(&self, method: &str, path: &str, body: &str) -> Response {
        self.header("Content-Length", &body.len().to_string()).send(method, path, body)
    }

    /// With no header to frame the body but what the test has set.
    #[track_caller]
    pub(crate) fn send(&self, method: &str, path: &str, body: &str) -> Response {
        let (head, body) = self.exchange(method, path, body);
        let body =
            if body.is_empty() { Value::Null } else { serde_json::from_slice(&body).unwrap() };
        Response { status: head[9..12].parse().unwrap(), head, body }
    }

    /// A body that is not JSON, which must come whole and with status 200.
    #[track_caller]
    pub(crate) fn download(&self, path: &str) -> Vec<u8> {
        let (head, body) = self.exchange("GET", path, "");
        assert_mentions(&head, &["http/1.1 200", &format!("content-length: {}", body.len())]);
        body
    }

    /// Returns once the stream has begun.
    #[track_caller]
    pub(crate) fn stream(&self, path: &str) -> Events {
        let mut socket = TcpStream::connect(self.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        let mut lines = BufReader::new(socket).lines();
        assert_mentions(&lines.next().unwrap().unwrap(), &["200"]);
        lines.find(|line| line.as_ref().unwrap() == ":");
        Events(lines)
    }

    /// The answer's head, in lower case, and its body.
    #[track_caller]
    pub(crate) fn exchange(&self, method: &str, path: &str, body: &str) -> (String, Vec<u8>) {
        let mut request = format!("{method} {path} HTTP/1.1\r\nConnection: close\r\n");
        request.extend(self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // A refusal may come, and the connection be reset, before the body has all gone.
        let _ = stream.write_all(format!("{request}\r\n{body}").as_bytes());
        let mut answer = Vec::new();
        let _ = stream.read_to_end(&mut answer);

        let end = answer.windows(4).position(|four| four == b"\r\n\r\n").expect("no answer came");
        (str::from_utf8(&answer[..end]).unwrap().to_lowercase(), answer.split_off(end + 4))
    }
}

/// Server-sent events.
pub(crate) struct Events(std::io::Lines<BufReader<TcpStream>>);

impl Iterator for Events {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        self.0.find_map(|line| {
            Some(serde_json::from_str(line.unwrap().strip_prefix("data: ")?).unwrap())
        })
    }
}

impl Response {
    /// The body of a response that must have this status.
    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.body
    }

    /// A JSON error that must name this field.
    #[track_caller]
    pub(crate) fn expect_error(self, status: u16, field: &str) {
        assert_mentions(&self.head, &["content-type: application/json"]);
        let body = self.expect(status);
        assert!(body["field"] == field && body["error"].is_string(), "not about {field}: {body}");
    }
}
