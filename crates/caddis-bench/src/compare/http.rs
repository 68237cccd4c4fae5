//! As much HTTP as it takes to read an admin API.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use super::client::PATIENCE;

/// The body of the answer, which must be a 200.
pub(super) fn get(address: SocketAddr, route: &str) -> Result<String> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // Under 1.0 the body is not chunked, and ends with the connection.
    stream.write_all(format!("GET {route} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_default();
    ensure!(head.split(' ').nth(1) == Some("200"), "{route} was not answered with 200");
    Ok(body.to_owned())
}

pub(super) fn get_json<T: DeserializeOwned>(address: SocketAddr, route: &str) -> Result<T> {
    let body = get(address, route)?;
    serde_json::from_str(&body).with_context(|| format!("{route} gave {body}"))
}
