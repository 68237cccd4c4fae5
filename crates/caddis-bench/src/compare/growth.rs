//! The `growth` command: what Caddis's work costs at one size and at ten times that.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use caddis_codec::{Connect, Packet, QoS, Subscribe, Unsubscribe, Version};

use super::client::Client;
use super::instance::Instance;
use super::pinning;
use super::probe::Probe;
use crate::cli::{Program, Settings};
use crate::scenario::{MANY_TOPICS, Twist};
use crate::stats::median;
use crate::table::{ABSENT, Table, figure};
use crate::usage::{CpuTime, resident_bytes};
use crate::{interrupt, trial};

/// Every session of a crowd subscribes to it, and so does the client whose costs are measured.
const POPULAR: &str = "popular/+";
const FILTERS_PER_CLIENT: u64 = 50_000;
const FILTERS_PER_PACKET: u64 = 1000;
const SAMPLES: usize = 5;
const MOST_CONNECTIONS: u64 = 25_000;
/// The time that the broker is watched for after a mass disconnect.
const AFTERMATH: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
enum Crowd {
    Subscriptions,
    Retained,
    Sessions,
    Connections,
}

pub(crate) fn measure_growth(program: &Program) -> Result<()> {
    interrupt::watch()?;
    let files = rlimit::increase_nofile_limit(u64::MAX)?;
    let cores = pinning::divide_cores()?;
    let mut rows = Vec::new();
    for (name, crowd, largest) in [
        ("subscriptions", Crowd::Subscriptions, 1_000_000),
        ("retained messages", Crowd::Retained, 1_000_000),
        ("offline sessions", Crowd::Sessions, 100_000),
        (
            "connections",
            Crowd::Connections,
            (files.saturating_sub(500) / 1000 * 1000).min(MOST_CONNECTIONS),
        ),
    ] {
        for size in [largest / 10, largest] {
            let caddis =
                Instance::caddis(program.caddis.as_deref(), &cores[..1], Twist::None, &[])?;
            let cells = measure(&caddis, crowd, size).with_context(|| format!("{size} {name}"))?;
            rows.push([vec![format!("{size} {name}")], cells].concat());
        }
    }
    let header =
        ["with", "MiB", "publish µs", "subscribe µs", "visit µs", "stall in ms", "stall out ms"];
    Ok(write!(io::stdout(), "{}", Table { header: header.map(str::to_owned).into(), rows })?)
}

fn clean(address: SocketAddr) -> Result<Client> {
    Client::open(address, Connect::new(Version::V3_1_1, ""))
}

/// Gives the clients that must stay connected.
fn gather(address: SocketAddr, crowd: Crowd, size: u64) -> Result<Vec<Client>> {
    let mut clients = Vec::new();
    let member = |mut client: Client, number: u64| {
        let filters = vec![POPULAR.to_owned(), format!("devices/{number}/#")];
        client.subscribe_all(filters, QoS::AtLeastOnce).map(|()| client)
    };
    match crowd {
        Crowd::Subscriptions => {
            // They share the start of the measured topics, so that a match must rule them out.
            let filter = |number: u64| match number % 4 {
                0 => format!("bench/{number}/state"),
                1 => format!("bench/+/x{number}"),
                2 => format!("+/{number}/#"),
                _ => format!("site/{}/+/{number}", number % 997),
            };
            for first in (0..size).step_by(FILTERS_PER_CLIENT as usize) {
                let mut client = clean(address)?;
                for start in
                    (first..first + FILTERS_PER_CLIENT).step_by(FILTERS_PER_PACKET as usize)
                {
                    client.subscribe_all(
                        (start..start + FILTERS_PER_PACKET).map(filter).collect(),
                        QoS::AtLeastOnce,
                    )?;
                }
                clients.push(client);
            }
        }
        Crowd::Retained => clean(address)?.fill(size, true, |number| format!("site/{number}"))?,
        Crowd::Sessions => {
            for number in 0..size {
                member(Client::connect(address, &format!("device-{number}"))?, number)?;
            }
        }
        Crowd::Connections => {
            for number in 0..size {
                clients.push(member(clean(address)?, number)?);
            }
        }
    }
    Ok(clients)
}

fn measure(caddis: &Instance, crowd: Crowd, size: u64) -> Result<Vec<String>> {
    let (target, second) = (caddis.target(), Duration::from_secs(1));
    let address = target.address;
    let mut probe = Probe::connect(address)?;
    let (clients, stall_in) = probe.during(|| gather(address, crowd, size))?;
    let mebibytes = (resident_bytes(caddis.pid())? >> 20).to_string();

    let settings = Settings {
        version: Version::V3_1_1,
        warm_up: second / 4,
        duration: second,
        drain: 5 * second,
    };
    let publishing = sample(|| {
        let outcome = trial::run(MANY_TOPICS, &target, &settings);
        outcome.cost.ok_or_else(|| anyhow!(outcome.failure.unwrap_or_default()))
    })?;
    let mut client = clean(address)?;
    let subscribing =
        sample(|| Ok(cpu_micros(caddis, 100, || toggle_subscription(&mut client, 500))? / 500.0))?;
    let visiting = sample(|| cpu_micros(caddis, 2000, || clean(address)?.subscribe(POPULAR)))?;

    let stall_out = match crowd {
        Crowd::Sessions => None,
        Crowd::Retained => Some(probe.during(|| {
            client.subscribe_all(vec!["site/#".to_owned()], QoS::AtMostOnce)?;
            (0..size).try_for_each(|_| client.next().map(drop))
        })?),
        Crowd::Subscriptions | Crowd::Connections => Some(probe.during(|| {
            drop(clients);
            thread::sleep(AFTERMATH);
            Ok(())
        })?),
    };
    let millis = |stall: Duration| figure(Some(stall.as_secs_f64() * 1e3));
    let stall_out = stall_out.map_or(ABSENT.to_owned(), |((), stall)| millis(stall));
    Ok(vec![mebibytes, publishing, subscribing, visiting, millis(stall_in), stall_out])
}

fn sample(mut cost: impl FnMut() -> Result<f64>) -> Result<String> {
    Ok(figure(median((0..SAMPLES).map(|_| cost()).collect::<Result<_>>()?)))
}

fn toggle_subscription(client: &mut Client, times: usize) -> Result<()> {
    let filters = vec![(POPULAR.to_owned(), QoS::AtLeastOnce.into())];
    let subscribe = Packet::Subscribe(Subscribe { packet_id: 1, filters, ..Default::default() });
    let filters = vec![POPULAR.to_owned()];
    let unsubscribe =
        Packet::Unsubscribe(Unsubscribe { packet_id: 2, filters, ..Default::default() });
    (0..times)
        .try_for_each(|_| client.send(&subscribe).and_then(|()| client.send(&unsubscribe)))?;
    (0..2 * times).try_for_each(|_| client.next().map(drop))
}

/// What the broker spends on one of `times` runs of `work`.
fn cpu_micros(caddis: &Instance, times: u32, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    let before = CpuTime::of(caddis.pid())?;
    (0..times).try_for_each(|_| work())?;
    Ok(CpuTime::of(caddis.pid())?.since(&before).as_secs_f64() * 1e6 / f64::from(times))
}
