//! The `pages` command: how fast a crowded Caddis answers its API, and what that does to delivery.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use caddis_codec::{Packet, Publish};

use super::client::{Client, VERSION};
use super::instance::Instance;
use super::{Broker, broker, pinning};
use crate::cli::PagesArgs;
use crate::interrupt;
use crate::stats::median;
use crate::table::{Table, figure};

const REQUESTS: usize = 20;
const ROUTES: [&str; 12] = [
    "/healthz",
    "/metrics",
    "/api/v1/overview",
    "/api/v1/clients",
    "/api/v1/clients?search=99",
    "/api/v1/clients?after=device-9",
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
    let installed =
        broker::find(&[Broker::Caddis], args.caddis.as_deref())?.pop().context("no Caddis")?;
    let admin = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let variables = [("CADDIS_ADMIN", &*admin.to_string())];
    let caddis =
        Instance::start_with(&installed, pinning::divide_cores()?, VERSION, false, &variables)?;
    let address = caddis.target().address;

    let topic = |number: u64| format!("site/{}/{number}/state", number % 1000);
    Client::connect(address, "publisher")?.fill(args.retained, true, topic)?;
    let join = |number: u32| {
        let mut client = Client::connect(address, &format!("device-{number}"))?;
        client.subscribe(&format!("devices/{number}/#")).map(|()| client)
    };
    let _crowd: Vec<Client> = (0..args.clients).map(join).collect::<Result<_>>()?;
    let mut probe = Client::connect(address, "probe")?;
    probe.subscribe("probe")?;

    let header = ["route", "median ms", "slowest ms", "slowest delivery ms"].map(str::to_owned);
    let rows = ROUTES.iter().map(|route| measure(admin, route, &mut probe));
    let table = Table { header: header.into(), rows: rows.collect::<Result<_>>()? };
    Ok(write!(io::stdout(), "{table}")?)
}

/// Sends messages through the broker, one at a time, for as long as the requests take.
fn measure(admin: SocketAddr, route: &str, probe: &mut Client) -> Result<Vec<String>> {
    let millis = |span: Duration| span.as_secs_f64() * 1000.0;
    thread::scope(|scope| {
        let requests = scope.spawn(|| {
            (0..REQUESTS).map(|_| request(admin, route).map(millis)).collect::<Result<Vec<_>>>()
        });
        let mut slowest_delivery = Duration::ZERO;
        while !requests.is_finished() {
            let start = Instant::now();
            probe.ask(&Packet::Publish(Publish::new("probe", "")))?;
            slowest_delivery = slowest_delivery.max(start.elapsed());
            thread::sleep(Duration::from_millis(1));
        }
        let times = requests.join().map_err(|_| anyhow!("the requests failed"))??;
        let slowest = times.iter().copied().reduce(f64::max);
        let figures = [median(times), slowest, Some(millis(slowest_delivery))].map(figure);
        Ok([route.to_owned()].into_iter().chain(figures).collect())
    })
}

fn request(admin: SocketAddr, route: &str) -> Result<Duration> {
    let (start, mut answer) = (Instant::now(), Vec::new());
    let mut stream = TcpStream::connect(admin)?;
    let head = format!("GET {route} HTTP/1.1\r\nHost: {admin}\r\nConnection: close\r\n\r\n");
    stream.write_all(head.as_bytes())?;
    stream.read_to_end(&mut answer)?;
    ensure!(answer.starts_with(b"HTTP/1.1 200"), "{route} was not answered with 200");
    Ok(start.elapsed())
}
