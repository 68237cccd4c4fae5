//! `caddis sub`.

use std::collections::HashSet;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use caddis_broker::Message;
use caddis_broker::internal::MessageBody;
use caddis_codec::wire::Quoted;
use caddis_codec::{Ack, Packet, Publish, QoS, SubAck, Subscribe, SubscriptionOptions, topic};
use clap::Args;

use super::flags::{Connection, parse_qos};
use super::output::Output;
use super::{Link, explained};
use crate::arguments::{parse_seconds, parse_span};
use crate::failure::{Failure, tell, written};
use crate::terminal;

/// How long the last QoS 2 messages may take to be released.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a write may outlast `--timeout`.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_millis(400);

#[derive(Args)]
pub(crate) struct Sub {
    /// What to subscribe to, such as 'greenhouse/#'
    #[arg(required = true, value_name = "FILTER")]
    filters: Vec<String>,
    /// The highest QoS to receive at
    #[arg(short, long, default_value = "0", value_parser = parse_qos)]
    qos: QoS,
    /// Keep the retain flag of live messages as it was published. Needs MQTT 5.0
    #[arg(short, long)]
    retain: bool,
    /// Exit after this many messages. With 1, a pipe gets the payload and no newline
    #[arg(short = 'C', long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Exit after this long, with status 1 if --count was not reached
    #[arg(short = 'W', long, value_name = "TIME", value_parser = parse_span)]
    timeout: Option<Duration>,
    /// Print one JSON object a line, with the topic, payload and properties
    #[arg(long)]
    json: bool,
    /// Print each topic before its payload in a pipe too
    #[arg(short, long, conflicts_with = "json")]
    verbose: bool,
    /// Resume the session of --client-id, and have it kept for this long afterwards
    #[arg(long, value_name = "TIME", value_parser = parse_seconds, requires = "client_id")]
    session_expiry: Option<u32>,
    #[command(flatten)]
    connection: Connection,
}

impl Sub {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        for filter in &self.filters {
            topic::validate_filter(filter).map_err(|error| {
                Failure::Usage(format!("the filter {}: {error}", Quoted(filter)))
            })?;
        }
        let deadline = self.timeout.map(|timeout| Instant::now() + timeout);
        let endpoint = self.connection.endpoint(self.session_expiry)?;
        let mut link = Link::open(&endpoint)?;
        let options = SubscriptionOptions { retain_as_published: self.retain, ..self.qos.into() };
        let filters = self.filters.iter().map(|filter| (filter.clone(), options)).collect();
        let packet_id = link.new_id();
        link.send(&Packet::Subscribe(Subscribe { packet_id, filters, ..Subscribe::default() }))?;

        let mut subscriber = Subscriber {
            flags: self,
            link,
            output: Output::new(),
            acks: Vec::new(),
            is_terminal: io::stdout().is_terminal(),
            unreleased: HashSet::new(),
            printed: 0,
        };
        match subscriber.print_until(deadline) {
            Ok(()) => subscriber.finish(),
            Err(Stop::Output(error)) => written(Err(error)),
            Err(Stop::Failure(failure)) => Err(failure),
        }
    }
}

enum Stop {
    Output(io::Error),
    Failure(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

/// A message is acknowledged only once it is written out.
struct Subscriber<'a> {
    flags: &'a Sub,
    output: Output,
    /// For the messages in its buffer.
    acks: Vec<Packet>,
    link: Link<'a>,
    is_terminal: bool,
    /// The Packet Identifiers of the QoS 2 messages that await their PUBREL.
    unreleased: HashSet<u16>,
    printed: u64,
}

impl Subscriber<'_> {
    fn wants_more(&self) -> bool {
        self.flags.count.is_none_or(|count| self.printed < count)
    }

    fn print_until(&mut self, deadline: Option<Instant>) -> Result<(), Stop> {
        let mut outcome = Ok(());
        while outcome.is_ok() && self.wants_more() && deadline.is_none_or(|it| Instant::now() < it)
        {
            outcome = self.step(deadline);
        }
        if matches!(outcome, Err(Stop::Output(_))) {
            outcome
        } else {
            outcome.and(self.write_out(deadline))
        }
    }

    fn step(&mut self, deadline: Option<Instant>) -> Result<(), Stop> {
        let mut packet = self.link.take_packet()?;
        if packet.is_none() {
            self.write_out(deadline)?;
            packet = match deadline {
                Some(deadline) => self.link.receive(deadline)?,
                None => self.link.wait()?,
            };
        }
        match packet {
            Some(Packet::Publish(message)) => self.take(message),
            Some(Packet::PubRel(ack)) => Ok(self.release(&ack)?),
            Some(Packet::SubAck(ack)) => Ok(self.check(&ack)?),
            _ => Ok(()),
        }
    }

    fn write_out(&mut self, deadline: Option<Instant>) -> Result<(), Stop> {
        if !self.output.buffer.is_empty() {
            self.output.start_writing();
            let deadline = deadline.map(|it| it.max(Instant::now() + LAST_WRITE_TIMEOUT));
            let mut wake = Instant::now() + LAST_WRITE_TIMEOUT;
            loop {
                if let Some(outcome) = self.output.outcome(wake) {
                    break outcome.map_err(Stop::Output)?;
                } else if deadline.is_some_and(|it| Instant::now() >= it) {
                    return Err(Stop::Output(io::Error::other("it was not read in time")));
                }
                // If the broker has gone, that is told once the reader has what came before.
                let ping_at = self.link.keep_alive().unwrap_or(wake + RELEASE_TIMEOUT);
                wake = deadline.map_or(ping_at, |it| it.min(ping_at));
            }
        }
        Ok(self.acks.drain(..).try_for_each(|ack| self.link.send(&ack))?)
    }

    fn take(&mut self, message: Publish) -> Result<(), Stop> {
        let (qos, ack) = (message.qos, Ack::new(message.packet_id));
        if qos != QoS::ExactlyOnce || self.unreleased.insert(ack.packet_id) {
            self.printed += 1;
            self.print(message).map_err(Stop::Output)?;
        }
        match qos {
            QoS::AtMostOnce => {}
            QoS::AtLeastOnce => self.acks.push(Packet::PubAck(ack)),
            QoS::ExactlyOnce => self.acks.push(Packet::PubRec(ack)),
        }
        Ok(())
    }

    fn print(&mut self, message: Publish) -> io::Result<()> {
        let Publish { topic, payload, qos, retain, properties, .. } = message;
        if self.flags.json {
            let message = Message::new(topic, payload).with_qos(qos).with_retain(retain);
            let line =
                serde_json::to_string(&MessageBody::from(&message.with_properties(properties)))?;
            return writeln!(self.output.buffer, "{}", terminal::safe_json(&line));
        }
        if self.is_terminal || self.flags.verbose {
            write!(self.output.buffer, "{} ", terminal::text(topic.as_bytes()))?;
        }
        if self.is_terminal {
            return writeln!(self.output.buffer, "{}", terminal::text(&payload));
        }
        self.output.buffer.write_all(&payload)?;
        let is_alone = self.flags.count == Some(1) && !self.flags.verbose;
        if is_alone { Ok(()) } else { writeln!(self.output.buffer) }
    }

    fn release(&mut self, ack: &Ack) -> Result<(), Failure> {
        self.unreleased.remove(&ack.packet_id);
        self.link.send(&Packet::PubComp(Ack::new(ack.packet_id)))
    }

    fn check(&self, ack: &SubAck) -> Result<(), Failure> {
        let mut answers = self.flags.filters.iter().zip(&ack.reasons);
        if let Some((filter, reason)) = answers.find(|(_, reason)| reason.is_failure()) {
            let why = explained(*reason, &ack.properties);
            return Err(self
                .link
                .failure(format!("it refused the filter {}: {why}", Quoted(filter))));
        }
        if self.is_terminal && self.flags.count.is_none() && self.printed == 0 {
            tell("subscribed; Ctrl-C ends it");
        }
        Ok(())
    }

    fn finish(mut self) -> Result<(), Failure> {
        let deadline = Instant::now() + RELEASE_TIMEOUT;
        while !self.unreleased.is_empty() && Instant::now() < deadline {
            if let Some(Packet::PubRel(ack)) = self.link.receive(deadline)? {
                self.release(&ack)?;
            }
        }
        match self.flags.count.filter(|_| self.wants_more()) {
            Some(count) => {
                Err(Failure::Other(format!("timed out after {} of {count} messages", self.printed)))
            }
            None => Ok(()),
        }
    }
}
