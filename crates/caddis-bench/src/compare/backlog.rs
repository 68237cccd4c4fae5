//! The `backlog` command: what a long queue on disk costs in memory and in time to restart.

use std::io::{self, Write};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::client::{Client, PATIENCE};
use super::instance::Instance;
use super::pinning;
use crate::cli::BacklogArgs;
use crate::interrupt;
use crate::scenario::Twist;
use crate::usage::peak_resident_bytes;

const TOPIC: &str = "backlog";

pub(crate) fn measure_backlog(args: &BacklogArgs) -> Result<()> {
    interrupt::watch()?;
    let unlimited = [("CADDIS_QUEUE__MAX_DISK", "1024GiB")];
    let mut caddis = Instance::caddis(
        args.program.caddis.as_deref(),
        &pinning::divide_cores()?[..1],
        Twist::Storage,
        &unlimited,
    )?;
    let (address, count) = (caddis.target().address, args.messages);
    let peak = |caddis: &Instance| anyhow::Ok(peak_resident_bytes(caddis.pid())? >> 20);
    let mut out = io::stdout();

    Client::connect(address, "subscriber")?.subscribe(TOPIC)?;
    let start = Instant::now();
    Client::connect(address, "publisher")?.fill(count, false, |_| TOPIC.to_owned())?;
    let (seconds, size) = (start.elapsed().as_secs_f64(), caddis.store_size()? >> 20);
    writeln!(
        out,
        "queued {count} messages in {seconds:.1} s, with at most {} MiB resident and a file of {size} MiB",
        peak(&caddis)?
    )?;

    caddis.crash()?;
    let start = Instant::now();
    let mut subscriber = loop {
        match Client::connect(address, "subscriber") {
            Ok(subscriber) => break subscriber,
            Err(error) if start.elapsed() > PATIENCE => return Err(error),
            Err(_) => thread::sleep(Duration::from_millis(5)),
        }
        interrupt::check()?;
    };
    writeln!(
        out,
        "after kill -9, the first CONNACK came in {:.2} s",
        start.elapsed().as_secs_f64()
    )?;

    let start = Instant::now();
    subscriber.drain(count)?;
    let seconds = start.elapsed().as_secs_f64();
    Ok(writeln!(
        out,
        "drained them in order in {seconds:.1} s, with at most {} MiB resident",
        peak(&caddis)?
    )?)
}
