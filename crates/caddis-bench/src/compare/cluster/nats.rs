//! A NATS client that makes one request at a time.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::interrupt;

/// JetStream ignores some requests while it has no leader.
const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Nats {
    stream: BufReader<TcpStream>,
    inbox: String,
}

impl Nats {
    pub(super) fn connect(address: SocketAddr) -> Result<Self> {
        let mut stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let inbox = format!("_INBOX.{}", fastrand::u64(..));
        // With these, a request that nobody listens for fails at once.
        let options = r#"{"verbose":false,"headers":true,"no_responders":true}"#;
        stream.write_all(format!("CONNECT {options}\r\nSUB {inbox} 1\r\n").as_bytes())?;
        Ok(Self { stream: BufReader::new(stream), inbox })
    }

    /// JetStream's answer, unless that is an error.
    pub(super) fn request(&mut self, subject: &str, payload: &str) -> Result<Value> {
        self.send(&format!("PUB {subject} {} {}\r\n{payload}\r\n", self.inbox, payload.len()))?;
        let answer = self.receive().with_context(|| format!("no answer on {subject}"))?;
        ensure!(answer["error"].is_null(), "{subject}: {}", answer["error"]);
        Ok(answer)
    }

    fn send(&mut self, text: &str) -> Result<()> {
        Ok(self.stream.get_mut().write_all(text.as_bytes())?)
    }

    fn receive(&mut self) -> Result<Value> {
        loop {
            interrupt::check()?;
            let mut line = String::new();
            self.stream.read_line(&mut line)?;
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["MSG", .., length] => {
                    let mut body = vec![0; length.parse::<usize>()? + "\r\n".len()];
                    self.stream.read_exact(&mut body)?;
                    return Ok(serde_json::from_slice(&body)?);
                }
                ["PING"] => self.send("PONG\r\n")?,
                ["INFO", ..] => {}
                ["HMSG", ..] => bail!("there are no responders"),
                [] => bail!("the server closed the connection"),
                _ => bail!("the server said {}", line.trim_end()),
            }
        }
    }
}
