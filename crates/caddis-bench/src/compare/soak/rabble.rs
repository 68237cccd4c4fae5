//! Clients with ever-new ids and topics, which stop reading, leave things behind and talk nonsense.

use std::collections::VecDeque;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use caddis_codec::wire::{self, FixedHeader, Frame};
use caddis_codec::{Connect, Packet, Properties, Property, Publish, QoS, Subscribe, Version, Will};
use fastrand::Rng;

use crate::compare::client::Client;

/// How many stay connected, without reading.
const LOITERERS: usize = 40;

/// Gives the number of visits.
pub(super) fn run(address: SocketAddr, mut random: Rng, is_over: &AtomicBool) -> Result<u64> {
    let (mut loiterers, mut visits) = (VecDeque::new(), 0);
    while !is_over.load(Ordering::Relaxed) {
        visits += 1;
        let mut client = visit(address, visits, &mut random)?;
        match random.u8(..4) {
            0 => {
                let packet = malformed(client.version(), &mut random)?;
                client.out().extend(&packet);
                ensure!(client.is_closed_soon()?, "{packet:02X?} did not close its connection");
            }
            1 => TcpStream::connect(address)?.write_all(&nonsense(&mut random))?,
            _ => {
                loiterers.push_front(client);
                loiterers.truncate(LOITERERS);
            }
        }
        thread::sleep(Duration::from_millis(random.u64(..20)));
    }
    Ok(visits)
}

/// A whole PUBLISH or SUBSCRIBE, with its body damaged until the decoder refuses it.
fn malformed(version: Version, random: &mut Rng) -> Result<Vec<u8>> {
    let properties = Properties::encode([Property::UserProperty(("a", "b"))])?;
    let packet = if random.bool() {
        Packet::Publish(Publish { properties, ..Publish::new("notes/0", "x") })
    } else {
        let filters = vec![("notes/+".to_owned(), QoS::AtLeastOnce.into())];
        Packet::Subscribe(Subscribe { packet_id: 1, filters, properties })
    };
    let mut bytes = Vec::new();
    wire::put_packet(&packet, version, &mut bytes)?;
    while let Some(header) = FixedHeader::parse(&bytes, version)?
        && Frame::new(header, &bytes).is_some_and(|frame| frame.packet(version).is_ok())
    {
        let index = random.usize(header.header_len()..bytes.len());
        bytes[index] = random.u8(..);
    }
    Ok(bytes)
}

fn nonsense(random: &mut Rng) -> Vec<u8> {
    (0..random.usize(1..12)).map(|_| random.u8(..)).collect()
}

/// All that it leaves behind expires within seconds.
fn visit(address: SocketAddr, number: u64, random: &mut Rng) -> Result<Client> {
    let version = [Version::V3_1, Version::V3_1_1, Version::V5, Version::V5][random.usize(..4)];
    let qos = QoS::from_u8(random.u8(..3)).unwrap_or_default();
    let mut connect = Connect::new(version, format!("visitor-{number}"));
    connect.properties = Properties::encode([Property::SessionExpiryInterval(random.u32(..4))])?;
    connect.will = Some(Will {
        topic: format!("wills/{number}"),
        qos,
        properties: Properties::encode([Property::WillDelayInterval(random.u32(..3))])?,
        ..Will::default()
    });
    let mut client = Client::open(address, connect)?;

    let busy = match random.u8(..16) {
        0 => "flow/#".to_owned(),
        1 => format!("$share/group-{}/flow/#", number / 100),
        2 => "notes/#".to_owned(),
        _ => "wills/+".to_owned(),
    };
    client.subscribe_all(vec![format!("visitors/{number}/+/#"), busy], qos)?;
    client.send(&Packet::Publish(Publish {
        retain: version == Version::V5,
        properties: Properties::encode([Property::MessageExpiryInterval(random.u32(1..5))])?,
        ..Publish::new(format!("notes/{number}"), vec![b'x'; random.usize(1..2000)])
    }))?;
    client.flush().map(|()| client)
}
