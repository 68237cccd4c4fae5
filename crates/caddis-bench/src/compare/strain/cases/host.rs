//! Trouble that comes from the machine or its operator.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use caddis_codec::Packet;

use crate::compare::client::Client;
use crate::compare::crowd::PATIENCE;
use crate::compare::crowd::packets::{clean, numbered, persistent, with_will};
use crate::compare::pinning;
use crate::compare::strain::disk::SmallDisk;
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Server, Setup};
use crate::compare::wait::{sleep, wait_until};
use crate::interrupt;
use crate::usage::open_files;

const SECOND: Duration = Duration::from_secs(1);
const TOPIC: &str = "orders";

pub(super) fn full_disk(run: &mut Run) -> Result<()> {
    const RECOVERY: Duration = Duration::from_secs(5);
    /// The store may open a few of its own meanwhile.
    const SPARE_FILES: u64 = 4;
    let (disk, max_files) = (SmallDisk::mount()?, run.scale(1000));
    let setup = Setup::stored().set("CADDIS_DATA_DIR", disk.path().display()).max_files(max_files);
    let server = run.start(&setup)?;
    let files = open_files(server.pid())?;
    server.client(persistent("archive"))?.subscribe(TOPIC)?;

    disk.fill()?;
    // More than a store has to spare or lets wait, so that the publishers after these are paused.
    let mut flood = server.crowd()?;
    let publisher = flood.join(clean("flood"), None)?;
    flood.fill_window(publisher, 20, |number| numbered(TOPIC, number, 1 << 20))?;
    flood.serve_for(SECOND)?;
    drop(flood);
    let has_failed = || Ok(server.instance.log().contains("No space left"));
    ensure!(
        wait_until(PATIENCE, has_failed)?.is_some(),
        "the log does not say that the disk is full"
    );
    let mut unserved = 0;
    for _ in 0..max_files * 3 / 2 {
        interrupt::check()?;
        unserved += u64::from(publish_and_give_up(&server).is_err());
        // A broker with no files left would keep each of the rest waiting too.
        if unserved == 5 {
            break;
        }
    }
    let left_open = || anyhow::Ok(open_files(server.pid())?.saturating_sub(files + SPARE_FILES));
    wait_until(RECOVERY, || Ok(left_open()? == 0))?;
    run.report.none("sockets left open", left_open()?);

    disk.make_room()?;
    let time = wait_until(2 * RECOVERY, || Ok(server.serves_newcomer()))?;
    run.report.in_time("serves again", time, RECOVERY);
    Ok(())
}

fn publish_and_give_up(server: &Server) -> Result<()> {
    let mut client = Client::open_with_patience(server.address(), clean(""), SECOND)?;
    client.send(&Packet::Publish(numbered(TOPIC, 0, 200)))?;
    client.hang_up()
}

/// Whether timers or input come first after the pause is a race, so several brokers run it at once.
pub(super) fn paused_process(run: &mut Run) -> Result<()> {
    const BROKERS: u64 = 8;
    let clients = run.connections(200 * BROKERS)? / BROKERS;
    let mut trials = Vec::new();
    for _ in 0..BROKERS {
        let server = run.start(&Setup::in_memory())?;
        let mut crowd = server.crowd()?;
        crowd.join_all(0..clients, |number| {
            let mut connect = with_will(clean(""), "status", number);
            connect.keep_alive = 5;
            (connect, None)
        })?;
        let watcher = crowd.join(clean("watcher"), Some("status"))?;
        trials.push((server, crowd, watcher));
    }

    // They take turns within each second, so that each has the cores to itself on waking.
    let steps = 8 * BROKERS;
    for step in 0..steps + 2 * BROKERS {
        let (server, crowd, watcher) = &mut trials[(step % BROKERS) as usize];
        if step < BROKERS {
            pinning::pause(server.instance.process())?;
        } else if step >= steps {
            pinning::resume(server.instance.process())?;
        }
        crowd.serve_for(SECOND / BROKERS as u32)?;
        (0..*watcher).try_for_each(|index| crowd.request(index, &Packet::PingReq))?;
    }

    let (mut dropped, mut wills) = (0, 0);
    for (_, crowd, watcher) in &trials {
        dropped += (0..*watcher).filter(|&index| crowd.is_closed(index)).count() as u64;
        wills += crowd.members[*watcher].count();
    }
    run.report.none(&format!("clients dropped, of {}", BROKERS * clients), dropped);
    run.report.none("wills published", wills);
    Ok(())
}

pub(super) fn second_broker(run: &mut Run) -> Result<()> {
    let count = run.scale(1000);
    let mut first = run.start(&Setup::stored())?;
    first.client(persistent("archive"))?.subscribe(TOPIC)?;
    let publish = |server: &Server, from: u64| {
        server.crowd()?.publish_all(count, |number| numbered(TOPIC, from + number, 200))
    };

    let folder = first.instance.data_dir();
    fs::remove_file(folder.join("lock"))?;
    let setup = Setup::stored().set("CADDIS_DATA_DIR", folder.display());
    let mut second = Server::spawn(run.caddis, &setup, run.last_output.clone())?;
    wait_until(PATIENCE, || Ok(second.instance.exit_status()?.is_some() || second.is_listening()))?;
    // A broker may listen before it opens its store.
    sleep(SECOND / 2)?;
    let status = second.instance.exit_status()?;
    run.report
        .holds("the second is refused", status.is_some_and(|status| status.code() == Some(1)));

    publish(&first, 0)?;
    let has_second = status.is_none() && publish(&second, count).is_ok();
    drop(second);
    first.restart()?;
    let (mut crowd, sent) = (first.crowd()?, count * if has_second { 2 } else { 1 });
    let archive = crowd.connect(persistent("archive"))?;
    crowd.serve_until(5 * SECOND, |crowd| crowd.members[archive].count() == sent)?;
    run.report.none("messages lost", sent - crowd.members[archive].count());
    Ok(())
}
