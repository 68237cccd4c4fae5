//! A client that sends itself one message at a time, to show when the broker stalls.

use std::net::SocketAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use caddis_codec::{Ack, Packet, Publish, QoS};

use super::client::Client;

pub(super) struct Probe {
    client: Client,
    message: Publish,
    interval: Duration,
}

impl Probe {
    pub(super) fn connect(address: SocketAddr) -> Result<Self> {
        let client = Client::connect(address, "probe")?;
        Self::new(client, Publish::new("$probe", ""), Duration::from_millis(1))
    }

    pub(super) fn new(mut client: Client, message: Publish, interval: Duration) -> Result<Self> {
        client.subscribe(&message.topic)?;
        Ok(Self { client, message, interval })
    }

    /// The time until the message is back and, at QoS 1, acknowledged too.
    pub(super) fn round_trip(&mut self) -> Result<Duration> {
        let start = Instant::now();
        self.client.send(&Packet::Publish(self.message.clone()))?;
        for _ in 0..if self.message.qos == QoS::AtMostOnce { 1 } else { 2 } {
            let answer = self.client.receive()?;
            ensure!(!answer.reasons().iter().any(|code| code.is_failure()), "refused: {answer:?}");
            if let (Packet::Publish(_), Some(packet_id)) = (&answer, answer.packet_id()) {
                self.client.send(&Packet::PubAck(Ack::new(packet_id)))?;
            }
        }
        Ok(start.elapsed())
    }

    /// Gives what `work` does, and the slowest round trip while it ran.
    pub(super) fn during<T>(&mut self, work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
        thread::scope(|scope| {
            let (working, ended) = mpsc::channel::<()>();
            let probing = scope.spawn(move || {
                let mut slowest = self.round_trip()?;
                while ended.recv_timeout(self.interval) == Err(RecvTimeoutError::Timeout) {
                    slowest = slowest.max(self.round_trip()?);
                }
                anyhow::Ok(slowest)
            });
            let outcome = work();
            drop(working);
            let slowest = probing.join().map_err(|_| anyhow!("the probe panicked"))?;
            Ok((outcome?, slowest.context("a bystander's message")?))
        })
    }
}
