//! The `pages` command: how fast a crowded Caddis answers its API, and what that does to delivery.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::client::Client;
use super::instance::{Instance, free_address};
use super::probe::Probe;
use super::{http, pinning};
use crate::cli::PagesArgs;
use crate::interrupt;
use crate::scenario::Twist;
use crate::stats::median;
use crate::table::{Table, figure};

const REQUESTS: usize = 20;
const ROUTES: [&str; 12] = [
    "/healthz",
    "/metrics",
    "/api/v1/overview",
    "/api/v1/clients",
    "/api/v1/clients?search=99",
    "/api/v1/clients?limit=1000",
    "/api/v1/subscriptions",
    "/api/v1/subscriptions?search=nowhere",
    "/api/v1/retained",
    "/api/v1/retained?filter=site/999/%23",
    "/api/v1/retained?filter=%2B/%2B/%2B/nowhere",
    "/api/v1/explain?topic=/devices/7/set",
];

pub(crate) fn measure_pages(args: &PagesArgs) -> Result<()> {
    interrupt::watch()?;
    rlimit::increase_nofile_limit(u64::MAX)?;
    let admin = free_address()?;
    let variables = [("CADDIS_ADMIN", &*admin.to_string())];
    let caddis = Instance::caddis(
        args.program.caddis.as_deref(),
        &pinning::divide_cores()?[..1],
        Twist::None,
        &variables,
    )?;
    let address = caddis.target().address;

    let topic = |number: u64| format!("site/{}/{number}/state", number % 1000);
    Client::connect(address, "publisher")?.fill(args.retained, true, topic)?;
    let join = |number: u32| {
        let mut client = Client::connect(address, &format!("device-{number}"))?;
        client.subscribe(&format!("devices/{number}/#")).map(|()| client)
    };
    let _crowd: Vec<Client> = (0..args.clients).map(join).collect::<Result<_>>()?;
    let mut probe = Probe::connect(address)?;

    let header = ["route", "median ms", "slowest ms", "slowest delivery ms"].map(str::to_owned);
    let rows = ROUTES.iter().map(|route| measure(admin, route, &mut probe));
    let table = Table { header: header.into(), rows: rows.collect::<Result<_>>()? };
    Ok(write!(io::stdout(), "{table}")?)
}

fn measure(admin: SocketAddr, route: &str, probe: &mut Probe) -> Result<Vec<String>> {
    let millis = |span: Duration| span.as_secs_f64() * 1000.0;
    let requests = || (0..REQUESTS).map(|_| request(admin, route).map(millis)).collect();
    let (times, slowest_delivery): (Vec<f64>, _) = probe.during(requests)?;
    let slowest = times.iter().copied().reduce(f64::max);
    let figures = [median(times), slowest, Some(millis(slowest_delivery))].map(figure);
    Ok([route.to_owned()].into_iter().chain(figures).collect())
}

fn request(admin: SocketAddr, route: &str) -> Result<Duration> {
    let start = Instant::now();
    http::get(admin, route).map(|_| start.elapsed())
}
