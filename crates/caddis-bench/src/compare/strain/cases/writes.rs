//! What small messages at a steady rate cost the disk.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::compare::crowd::packets::{clean, device, inbox, numbered, reading};
use crate::compare::strain::disk::time_syncs;
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Server, Setup};
use crate::compare::wait::sleep;
use crate::stats::millis;
use crate::stats::{median, percentile};
use crate::usage::written_bytes;

const MAX_KB_EACH: f64 = 2.0;
/// With two syncs, this is what version 0.1.0 takes to answer a lone publisher, and a tenth more.
const LONE_OVERHEAD_MILLIS: f64 = 0.5;
const SYNCS: usize = 500;

fn kilobytes_each(bytes: u64, messages: u64) -> f64 {
    bytes as f64 / 1e3 / messages as f64
}

/// A tenth has fewer topics at the same rate, since the limit rests on how many can gather.
pub(super) fn retained(run: &mut Run) -> Result<()> {
    const INTERVAL: Duration = Duration::from_millis(50);
    /// Messages may gather for two seconds, and then have to be written.
    const GRACE: Duration = Duration::from_secs(3);
    let (topics, messages) = (run.scale(200), run.pick(120, 200));
    let topic = |number: u64| format!("home/{}/state", number % topics);
    let mut server = run.start(&Setup::stored())?;
    time_syncs(&server.instance.data_dir(), 1)?;
    let mut sensor = server.client(clean("sensor"))?;
    sensor.fill(topics, true, topic)?;
    server.settle()?;

    let (before, numbers) = (written_bytes(server.pid())?, topics..topics + messages);
    for number in numbers.clone() {
        sensor.send(&reading(topic(number), number, 150))?;
        sensor.flush()?;
        sleep(INTERVAL)?;
    }
    sleep(GRACE)?;
    let written = written_bytes(server.pid())? - before;
    run.report.at_most("written for each, KB", kilobytes_each(written, messages), MAX_KB_EACH);

    server.restart()?;
    let mut crowd = server.crowd()?;
    let reader = crowd.join(clean("reader"), Some("home/#"))?;
    crowd.await_messages(reader..reader + 1, topics)?;
    let lost = (numbers.end - topics..numbers.end)
        .filter(|last| !crowd.members[reader].received.contains(last));
    run.report.none("values lost by a kill 3 s later", lost.count() as u64);
    Ok(())
}

struct Costs {
    cpu_micros: f64,
    kilobytes: f64,
    puback_millis: Vec<f64>,
    lost: u64,
}

/// A tenth has fewer devices at the same rate, since the limits rest on how many share a sync.
pub(super) fn fleet(run: &mut Run) -> Result<()> {
    let (devices, seconds) = (run.connections(5000)? / 2, run.pick(2, 6));
    let server = run.start(&Setup::stored())?;
    let syncs = time_syncs(&server.instance.data_dir(), SYNCS)?;
    let lone = lone_publisher_millis(&server)?;
    let stored = send_steadily(&server, devices, seconds)?;
    drop(server);
    let plain = send_steadily(&run.start(&Setup::in_memory())?, devices, seconds)?;

    let tail = |times| percentile(times, 99).context("nothing was timed");
    let (usual_sync, slow_sync) =
        (median(syncs.clone()).context("nothing was timed")?, tail(syncs)?);
    let report = &mut *run.report;
    report.at_most("written for each, KB", stored.kilobytes, MAX_KB_EACH);
    report.show("CPU for each without storage, µs", plain.cpu_micros);
    report.at_most("CPU for each, µs", stored.cpu_micros, 1.5 * plain.cpu_micros);
    report.show("the disk's sync, 99th percentile, ms", slow_sync);
    report.at_most("PUBACK, 99th percentile, ms", tail(stored.puback_millis)?, slow_sync + 10.0);
    report.show("the disk's sync, median, ms", usual_sync);
    report.at_most(
        "lone publisher's PUBACK, median, ms",
        lone,
        2.0 * usual_sync + LONE_OVERHEAD_MILLIS,
    );
    report.none("messages lost", stored.lost);
    Ok(())
}

/// The median wait of a publisher that sends one message at a time to a persistent subscriber.
fn lone_publisher_millis(server: &Server) -> Result<f64> {
    let mut crowd = server.crowd()?;
    crowd.join(device(u64::MAX), Some("lone"))?;
    let publisher = crowd.join(clean("lone"), None)?;
    for number in 0..SYNCS as u64 {
        crowd.publish(publisher, numbered("lone", number, 64))?;
        crowd.await_answers(publisher..publisher + 1)?;
    }
    median(crowd.members.swap_remove(publisher).puback_millis).context("nothing was timed")
}

/// Each device has a subscriber of its own, and sends on time whether or not it was answered.
fn send_steadily(server: &Server, devices: u64, seconds: u64) -> Result<Costs> {
    const RATE: u64 = 5000;
    let mut crowd = server.crowd()?;
    let subscribers = crowd.join_all(0..devices, |number| (device(number), Some(inbox(number))))?;
    let publishers = crowd.join_all(0..devices, |_| (clean(""), None))?;
    server.settle()?;

    let (messages, before, mut lost) = (RATE * seconds, written_bytes(server.pid())?, 0);
    let cpu = server.cpu_of(|| {
        let start = Instant::now();
        for sent in 0..messages {
            while start.elapsed().as_secs_f64() * (RATE as f64) < sent as f64 {
                crowd.serve()?;
            }
            let message = numbered(inbox(sent % devices), sent / devices, 64);
            crowd.publish(publishers.start + (sent % devices) as usize, message)?;
        }
        crowd.await_answers(publishers)?;
        lost = crowd.await_messages(subscribers, messages / devices)?;
        server.settle()
    })?;
    Ok(Costs {
        cpu_micros: millis(cpu) * 1e3 / messages as f64,
        kilobytes: kilobytes_each(written_bytes(server.pid())? - before, messages),
        puback_millis: crowd.members.into_iter().flat_map(|member| member.puback_millis).collect(),
        lost,
    })
}
