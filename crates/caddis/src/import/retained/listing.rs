//! Finds out which topics have a retained message, and whether the broker named them all.
//!
//! It subscribes at QoS 0, which no window holds up, and only notes the names, so as to read fast.
//! Two things show that no queue overflowed. The SUBSCRIBE asks last for one known topic again, and
//! that marker is lost if the end is dropped. And a second listing must be the same, which it is not
//! if messages in the middle are dropped, since that depends on timing.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};

use caddis_codec::wire::Quoted;
use caddis_codec::{QoS, topic};
use tempfile::SpooledTempFile;

use super::progress::Progress;
use super::source::{Arrival, Source};
use crate::failure::Failure;

const ATTEMPTS: usize = 5;
const MAX_GIB: u64 = 1;
/// No topic may hold this byte.
const SEPARATOR: u8 = 0;

pub(super) enum Completeness {
    Whole,
    /// Some were dropped, or the topics keep changing.
    Cut,
    /// The broker sends a message once, however many filters of a SUBSCRIBE match it.
    Unknown,
}

type Connect<'a, 'b> = &'b dyn Fn() -> Result<Source<'a>, Failure>;

/// Adds the topics of `filter` that no `earlier` filter has added.
pub(super) fn list(
    connect: Connect,
    filter: &str,
    earlier: &[String],
    topics: &mut Topics,
) -> Result<Completeness, Failure> {
    let (start, hasher) = (topics.size, RandomState::new());
    let mut fingerprints = Vec::new();
    for _ in 0..ATTEMPTS {
        topics.cut_to(start)?;
        let Some(marker) = first_topic(connect()?, filter)? else { return Ok(Completeness::Whole) };
        let is_listed = |name: &str| earlier.iter().any(|filter| topic::matches(filter, name));
        if !is_listed(&marker) {
            topics.push(&marker)?;
        }
        if marker == filter {
            return Ok(Completeness::Whole);
        }

        let mut source = connect()?;
        source.subscribe(&[filter, &marker], QoS::AtMostOnce)?;
        let (mut markers, mut fingerprint) = (0, hasher.hash_one(&marker));
        let mut progress = Progress::new();
        while let Some(name) = next_topic(&mut source, filter)? {
            if name == marker {
                markers += 1;
            } else {
                fingerprint = fingerprint.wrapping_add(hasher.hash_one(&name));
            }
            if name == marker || is_listed(&name) {
                topics.pass_over(&name)?
            } else {
                topics.push(&name)?
            }
            progress.show(|| format!("listing: {} so far", topics.count()));
        }
        drop(source);

        if fingerprints.contains(&fingerprint) {
            if markers > 1 {
                return Ok(Completeness::Whole);
            } else if !repeats(connect()?, &marker)? {
                return Ok(Completeness::Unknown);
            }
        }
        fingerprints.push(fingerprint);
    }
    Ok(Completeness::Cut)
}

fn first_topic(mut source: Source, filter: &str) -> Result<Option<String>, Failure> {
    source.subscribe(&[filter], QoS::AtMostOnce)?;
    next_topic(&mut source, filter)
}

/// Whether it sends a message for each filter that matches. With the topic gone, assume so.
fn repeats(mut source: Source, topic: &str) -> Result<bool, Failure> {
    source.subscribe(&[topic, topic], QoS::AtMostOnce)?;
    Ok(next_topic(&mut source, topic)?.is_none() || next_topic(&mut source, topic)?.is_some())
}

fn next_topic(source: &mut Source, filter: &str) -> Result<Option<String>, Failure> {
    loop {
        match source.next()? {
            Arrival::Retained(message) => return Ok(Some(message.topic)),
            Arrival::End => return Ok(None),
            Arrival::Subscribed(reasons) => {
                if let Some(reason) = reasons.first().filter(|reason| reason.is_failure()) {
                    return Err(source
                        .link
                        .failure(format!("it refused the filter {}: {reason}", Quoted(filter))));
                }
            }
        }
    }
}

/// A list of topics in a temporary file, so that memory does not grow with their number. Where there
/// is no directory for one, as in the Docker image, it stays in memory.
pub(super) struct Topics {
    file: BufWriter<SpooledTempFile>,
    size: Size,
    bytes_passed_over: u64,
}

#[derive(Clone, Copy, Default)]
struct Size {
    count: u64,
    bytes: u64,
}

impl Topics {
    pub(super) fn new() -> Self {
        let in_memory = if tempfile::tempfile().is_ok() { 1 << 20 } else { usize::MAX };
        let file = BufWriter::new(SpooledTempFile::new(in_memory));
        Self { file, size: Size::default(), bytes_passed_over: 0 }
    }

    pub(super) fn count(&self) -> u64 {
        self.size.count
    }

    fn push(&mut self, topic: &str) -> Result<(), Failure> {
        self.size =
            Size { count: self.size.count + 1, bytes: self.size.bytes + topic.len() as u64 + 1 };
        self.check_size()?;
        self.file
            .write_all(topic.as_bytes())
            .and_then(|()| self.file.write_all(&[SEPARATOR]))
            .map_err(file_failure)
    }

    /// Counts it all the same, so that no broker can go on for ever.
    fn pass_over(&mut self, topic: &str) -> Result<(), Failure> {
        self.bytes_passed_over += topic.len() as u64 + 1;
        self.check_size()
    }

    fn check_size(&self) -> Result<(), Failure> {
        if self.size.bytes + self.bytes_passed_over > MAX_GIB << 30 {
            return Err(Failure::Other(format!(
                "the names of the topics come to more than {MAX_GIB} GiB; copy in parts with --filter"
            )));
        }
        Ok(())
    }

    fn cut_to(&mut self, size: Size) -> Result<(), Failure> {
        self.size = size;
        self.file
            .seek(SeekFrom::Start(size.bytes))
            .and_then(|_| self.file.get_mut().set_len(size.bytes))
            .map_err(file_failure)
    }

    pub(super) fn read(self) -> Result<impl Iterator<Item = Result<String, Failure>>, Failure> {
        let mut file = self.file.into_inner().map_err(|error| file_failure(error.into_error()))?;
        file.rewind().map_err(file_failure)?;
        let names = BufReader::new(file).split(SEPARATOR);
        Ok(names.map(|name| {
            name.map(|name| String::from_utf8_lossy(&name).into_owned()).map_err(file_failure)
        }))
    }
}

fn file_failure(error: io::Error) -> Failure {
    Failure::Other(format!("cannot keep the list of topics in a temporary file: {error}"))
}
