//! `caddis pub`.

use std::ffi::OsString;
use std::io::{self, BufRead, IsTerminal, Read};
use std::sync::mpsc::{self, Receiver, TryRecvError};

use caddis_codec::wire::Quoted;
use caddis_codec::{MAX_PACKET_SIZE, Properties, Property, Publish, QoS, Version, topic};
use clap::Args;

use super::flags::{Connection, parse_qos};
use super::{Link, Window, explained};
use crate::arguments::parse_seconds;
use crate::failure::{Failure, tell};

/// With the largest that the broker takes, this bounds what is read ahead.
const LINES_AHEAD: usize = 16;

#[derive(Args)]
pub(crate) struct Pub {
    /// The topic
    topic: String,
    /// The payload. Without it, standard input is sent as it is
    #[arg(allow_negative_numbers = true)]
    message: Option<OsString>,
    /// The QoS. At 0, a broker may drop the message and not say so
    #[arg(short, long, default_value = "0", value_parser = parse_qos)]
    qos: QoS,
    /// Have the broker keep it for new subscribers. An empty message deletes the one that is kept
    #[arg(short, long)]
    retain: bool,
    /// Send each line of standard input as a message, as it comes
    #[arg(short, long, conflicts_with = "message")]
    lines: bool,
    #[command(flatten)]
    properties: PropertyFlags,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
#[command(next_help_heading = "MQTT 5.0 properties")]
struct PropertyFlags {
    /// The Content Type
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// The Response Topic
    #[arg(long, value_name = "TOPIC")]
    response_topic: Option<String>,
    /// The Correlation Data
    #[arg(long, value_name = "TEXT")]
    correlation_data: Option<OsString>,
    /// The Message Expiry Interval, such as 90s or 7d
    #[arg(long, value_name = "TIME", value_parser = parse_seconds)]
    expiry: Option<u32>,
    /// A User Property. May be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    user_property: Vec<(String, String)>,
    /// Mark the payload as UTF-8
    #[arg(long)]
    utf8: bool,
}

fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it must be NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl PropertyFlags {
    fn encode(&self) -> Result<Properties, Failure> {
        self.response_topic.iter().try_for_each(|name| check_topic(name))?;
        let single = [
            self.utf8.then_some(Property::PayloadFormatIndicator(1)),
            self.expiry.map(Property::MessageExpiryInterval),
            self.content_type.as_deref().map(Property::ContentType),
            self.response_topic.as_deref().map(Property::ResponseTopic),
            self.correlation_data
                .as_ref()
                .map(|it| Property::CorrelationData(it.as_encoded_bytes())),
        ];
        let pairs =
            self.user_property.iter().map(|(name, value)| Property::UserProperty((name, value)));
        Properties::encode(single.into_iter().flatten().chain(pairs))
            .map_err(|error| Failure::Usage(format!("a property cannot be sent: {error}")))
    }
}

fn check_topic(name: &str) -> Result<(), Failure> {
    topic::validate_name(name)
        .map_err(|error| Failure::Usage(format!("the topic {}: {error}", Quoted(name))))
}

fn cannot_read(error: io::Error) -> Failure {
    Failure::Other(format!("cannot read standard input: {error}"))
}

impl Pub {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        check_topic(&self.topic)?;
        let template = Publish {
            topic: self.topic.clone(),
            qos: self.qos,
            retain: self.retain,
            properties: self.properties.encode()?,
            ..Publish::default()
        };
        let endpoint = self.connection.endpoint(None)?;
        // The input may take longer to end than the broker would wait.
        let payload = (!self.lines).then(|| self.whole_payload()).transpose()?;
        let link = Link::open(&endpoint)?;
        check_capacity(&link, &template)?;

        let mut publisher =
            Publisher { link, template, window: Window::default(), sent: 0, refused: 0 };
        match payload {
            Some(payload) => publisher.publish(payload)?,
            None => publisher.publish_lines()?,
        }
        publisher.finish()
    }

    fn whole_payload(&self) -> Result<Vec<u8>, Failure> {
        if let Some(message) = &self.message {
            return Ok(message.as_encoded_bytes().to_vec());
        }
        if io::stdin().is_terminal() {
            tell("reading the message from standard input, until it ends");
        }
        let mut payload = Vec::new();
        io::stdin().take(MAX_PACKET_SIZE as u64).read_to_end(&mut payload).map_err(cannot_read)?;
        if payload.is_empty() && self.retain {
            tell(
                "caddis: standard input is empty, so this deletes any retained message on the topic",
            );
        }
        Ok(payload)
    }
}

fn check_capacity(link: &Link, message: &Publish) -> Result<(), Failure> {
    let capacity = &link.capacity;
    if message.qos > capacity.max_qos {
        Err(link.failure(format!("it takes no QoS above {}", capacity.max_qos)))
    } else if message.retain && !capacity.retains {
        Err(link.failure("it keeps no retained messages"))
    } else if capacity.version != Version::V5 && !message.properties.as_bytes().is_empty() {
        Err(link.failure(format!("properties need MQTT 5.0, and this is {}", capacity.version)))
    } else {
        Ok(())
    }
}

struct Publisher<'a> {
    link: Link<'a>,
    template: Publish,
    window: Window,
    sent: u64,
    refused: u64,
}

impl Publisher<'_> {
    fn publish(&mut self, payload: Vec<u8>) -> Result<(), Failure> {
        while !self.window.has_room(&self.link) {
            self.wait()?;
        }
        let (size, most) = (payload.len(), self.link.capacity.max_packet_size);
        let message = Publish { payload: payload.into(), ..self.template.clone() };
        if size >= most || !self.window.publish(&mut self.link, &message, message.qos)? {
            let words = format!("the message is too large: it takes packets of up to {most} bytes");
            return Err(self.link.failure(words));
        }
        self.sent += 1;
        Ok(())
    }

    fn publish_lines(&mut self) -> Result<(), Failure> {
        let lines = read_lines(&self.link);
        loop {
            match lines.try_recv() {
                Ok(line) => self.publish(line.map_err(cannot_read)?)?,
                Err(TryRecvError::Empty) => self.wait()?,
                Err(TryRecvError::Disconnected) => return Ok(()),
            }
        }
    }

    fn wait(&mut self) -> Result<(), Failure> {
        let Some(packet) = self.link.wait()? else { return Ok(()) };
        if let Some((_, ack)) = self.window.take_answer(&mut self.link, packet)?
            && ack.reason.is_failure()
        {
            self.refused += 1;
            let why = explained(ack.reason, &ack.properties);
            tell(&format!("caddis: {}", self.link.failure(format!("it refused a message: {why}"))));
        }
        Ok(())
    }

    fn finish(mut self) -> Result<(), Failure> {
        while !self.window.is_empty() {
            self.wait()?;
        }
        if self.template.qos == QoS::AtMostOnce {
            self.link.close()?;
        }
        match (self.refused, self.sent) {
            (0, _) => Ok(()),
            (_, 1) => Err(Failure::Other("the message was not published".to_owned())),
            (refused, sent) => {
                Err(Failure::Other(format!("{refused} of {sent} messages were refused")))
            }
        }
    }
}

/// On a thread of its own, so that the connection stays alive while the input is quiet.
fn read_lines(link: &Link) -> Receiver<io::Result<Vec<u8>>> {
    let (sender, lines) = mpsc::sync_channel(LINES_AHEAD);
    let (wake, most) = (link.wake.clone(), link.capacity.max_packet_size as u64);
    std::thread::spawn(move || {
        let mut input = io::stdin().lock();
        loop {
            let mut line = Vec::new();
            let read = (&mut input).take(most + 2).read_until(b'\n', &mut line);
            if line.pop_if(|last| *last == b'\n').is_some() {
                line.pop_if(|last| *last == b'\r');
            }
            if matches!(read, Ok(0)) || sender.send(read.map(|_| line)).is_err() {
                break;
            }
            wake.notify_one();
        }
        drop(sender);
        wake.notify_one();
    });
    lines
}
