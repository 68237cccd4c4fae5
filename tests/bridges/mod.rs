//! Links between brokers. The bridge is called `up`, and belongs to the broker at the edge.

mod clouds;
mod far_limits;
mod incoming;
mod mosquitto;
mod outages;
mod reconnecting;
mod reloading;
mod settings;
mod topics;
mod transports;

use std::net::{SocketAddr, TcpListener};

use caddis_codec::{ConnAck, Connect, Properties, SubAck};

use crate::support::*;
pub(crate) use transports::edge_of;

const STATE: &str = "$SYS/broker/connection/up/state";
const OUT: &str = "topics = [{filter = 'out/#', qos = 2}]";
const BOTH: &str = "topics = [{filter = '#', direction = 'both', qos = 2}]";
/// The settings for each way of speaking to a far broker.
const DIALECTS: [&str; 3] = ["", "mqtt = '3.1.1'", "mqtt = '3.1.1'\ntry_private = false"];

/// The table of a bridge that tries again quickly, ending with `lines`.
fn bridge(url: &str, lines: &[&str]) -> String {
    let start = "name = 'up'\nclient_id = 'edge'\nreconnect_min = '10ms'\nreconnect_max = '100ms'";
    format!("[[bridges]]\nurl = '{url}'\n{start}\n{}", lines.join("\n"))
}

#[track_caller]
fn edge(far: SocketAddr, lines: &[&str]) -> Broker {
    Broker::with(&["admin.listen = '127.0.0.1:0'", &bridge(&format!("mqtt://{far}"), lines)])
}

#[track_caller]
fn linked_edge(far: SocketAddr, lines: &[&str]) -> Broker {
    let edge = edge(far, lines);
    wait_for_state(&edge, "1");
    edge
}

#[track_caller]
fn wait_for_state(edge: &Broker, state: &str) {
    let mut watcher = edge.subscriber("", STATE, QOS_0);
    while watcher.receive().text() != state {}
}

#[track_caller]
fn client_of(address: SocketAddr, connect: Connect) -> Client {
    let mut client = Client::open(address, connect.version);
    client.send(connect);
    client.expect_accepted();
    client
}

/// A far broker that the test plays itself.
pub(crate) struct Puppet(TcpListener);

impl Puppet {
    pub(crate) fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
        Self(listener)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    /// The bridge's next connection, and its CONNECT.
    #[track_caller]
    pub(crate) fn accept(&self) -> (Client, Connect) {
        let (stream, _) = self.0.accept().unwrap();
        stream.set_nodelay(true).unwrap();
        let mut link = Client::over(stream.try_clone().unwrap().into(), Box::new(stream), V5);
        let Packet::Connect(connect) = link.next() else { panic!("expected a CONNECT") };
        link.version = connect.version;
        (link, *connect)
    }

    /// Accepts the bridge, and answers it up to its first ping.
    #[track_caller]
    pub(crate) fn link(&self, session_present: bool, properties: &[Property<'_>]) -> Client {
        let (mut link, _) = self.accept();
        open(&mut link, session_present, properties);
        link
    }
}

#[track_caller]
fn open(link: &mut Client, session_present: bool, properties: &[Property<'_>]) {
    let properties = Properties::encode(properties.iter().copied()).unwrap();
    link.send(Packet::ConnAck(ConnAck { session_present, properties, ..ConnAck::default() }));
    loop {
        match link.next() {
            Packet::Subscribe(asked) => {
                let reasons = vec![ReasonCode::granted(asked.filters[0].1.qos)];
                link.send(Packet::SubAck(SubAck {
                    packet_id: asked.packet_id,
                    reasons,
                    ..SubAck::default()
                }));
            }
            Packet::PingReq => return link.send(Packet::PingResp),
            other => unexpected("a SUBSCRIBE or a ping", &other),
        }
    }
}

/// With `BOTH` between them, each message reaches each side once. An echo would come before the next round.
#[track_caller]
fn expect_two_ways_without_echo(one: SocketAddr, other: SocketAddr) {
    let mut clients = [one, other].map(|address| client_of(address, connect(V5, "")));
    clients.iter_mut().for_each(|client| client.subscribe("chat", QOS_2));
    for (round, qos) in EVERY_QOS.into_iter().cycle().take(6).enumerate() {
        for side in 0..2 {
            let words = format!("round {round} from {side}");
            clients[side].publish(message("chat", &words).qos(qos));
            for client in &mut clients {
                let heard = client.receive();
                assert_eq!((heard.text(), heard.qos), (&*words, qos));
            }
        }
    }
}
