//! Asks the old broker for each listed topic by name, and hands the messages on.

use std::collections::HashSet;

use caddis_codec::{Packet, QoS};

use super::listing::Topics;
use super::progress::Progress;
use super::source::{Arrival, Source};
use super::target::Target;
use crate::failure::Failure;

/// Within the queue that Mosquitto 2 gives a client.
const BATCH: usize = 500;
const BATCH_BYTES: usize = 32 * 1024;
/// The length and the options of a filter in a SUBSCRIBE.
const BYTES_AROUND_A_FILTER: usize = 3;
/// A broker may send a message more than once, but not for ever.
const MAX_STRAYS: usize = 100_000;

pub(super) fn copy(topics: Topics, mut source: Source, mut target: Target) -> Result<(), Failure> {
    let outcome = copy_batches(topics, &mut source, &mut target);
    outcome.and(target.finish())
}

fn copy_batches(topics: Topics, source: &mut Source, target: &mut Target) -> Result<(), Failure> {
    let (total, mut progress) = (topics.count(), Progress::new());
    let max_bytes = BATCH_BYTES.min(source.link.capacity.max_packet_size / 2);
    let (mut topics, mut batch_size) = (topics.read()?, BATCH);
    loop {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < batch_size && bytes < max_bytes.max(1) {
            let Some(topic) = topics.next().transpose()? else { break };
            bytes += topic.len() + BYTES_AROUND_A_FILTER;
            batch.push(topic);
        }
        if batch.is_empty() {
            return Ok(());
        }
        let mut first_yield = None;
        while !batch.is_empty() {
            let asked = batch.len();
            batch = fetch(batch, source, target)?;
            if batch.len() == asked {
                // An empty queue drops nothing, so these are no longer retained.
                batch.drain(..).for_each(|topic| target.tally.count_gone(&topic));
            } else if let Some(count) = first_yield {
                // Asking again brought more, so the broker's queue is shorter than a batch.
                batch_size = count;
            } else {
                first_yield = Some(asked - batch.len());
            }
            progress.show(|| format!("copied {} of {total}", target.tally.copied));
        }
    }
}

/// Gives the topics for which nothing came.
fn fetch(
    batch: Vec<String>,
    source: &mut Source,
    target: &mut Target,
) -> Result<Vec<String>, Failure> {
    let mut missing: HashSet<&str> = batch.iter().map(String::as_str).collect();
    let mut strays = 0;
    source.subscribe(&batch, QoS::ExactlyOnce)?;
    while !missing.is_empty() || !source.is_answered() {
        match source.next()? {
            Arrival::Retained(message) if missing.remove(message.topic.as_str()) => {
                target.publish(message)?
            }
            Arrival::Retained(_) if strays < MAX_STRAYS => strays += 1,
            Arrival::Retained(_) => {
                return Err(source
                    .link
                    .failure("it keeps sending retained messages that were not asked for"));
            }
            Arrival::Subscribed(reasons) => {
                for (topic, reason) in batch.iter().zip(reasons) {
                    if reason.is_failure() && missing.remove(topic.as_str()) {
                        target
                            .tally
                            .count_refused(topic, &format!("the old broker answers {reason}"));
                    }
                }
                // A broker that uses Nagle's algorithm holds the messages back until it hears from us.
                source.link.send(&Packet::PingReq)?;
            }
            Arrival::End => break,
        }
    }
    target.keep_alive()?;
    let missing = batch.iter().filter(|topic| missing.contains(topic.as_str())).cloned().collect();
    source.unsubscribe(batch)?;
    Ok(missing)
}
