//! `caddis-testkit`.

use std::io;
use std::net::SocketAddr;
use std::ops::Deref;
use std::pin::Pin;
use std::time::Duration;

use caddis_testkit::*;

use super::*;

const _: fn(caddis_testkit::Config) -> caddis_broker::Config = |same| same;
const _: fn(caddis_testkit::Message) -> caddis_broker::Message = |same| same;
const _: fn(caddis_testkit::RequestError) -> caddis_broker::RequestError = |same| same;
const _: fn(caddis_testkit::StartError) -> caddis_broker::StartError = |same| same;
const _: fn(caddis_testkit::Packet) -> caddis_codec::Packet = |same| same;
const _: fn(caddis_testkit::PacketType) -> caddis_codec::PacketType = |same| same;
const _: fn(caddis_testkit::Properties) -> caddis_codec::Properties = |same| same;
const _: fn(caddis_testkit::Property) -> caddis_codec::Property = |same| same;
const _: fn(caddis_testkit::QoS) -> caddis_codec::QoS = |same| same;
const _: fn(caddis_testkit::ReasonCode) -> caddis_codec::ReasonCode = |same| same;
const _: fn(caddis_testkit::Version) -> caddis_codec::Version = |same| same;
const _: fn(caddis_testkit::config::Limits) -> caddis_broker::config::Limits = |same| same;
const _: fn(caddis_testkit::codec::Codec) -> caddis_codec::Codec = |same| same;

const _: fn() -> blocking::TestBroker = blocking::TestBroker::start;
const _: fn(&blocking::TestBroker, Message) -> Result<(), RequestError> =
    blocking::TestBroker::publish;
const _: fn(&blocking::TestBroker, &str, &'static str) -> Result<(), RequestError> =
    blocking::TestBroker::retain;
const _: fn(&blocking::TestBroker, State) = blocking::TestBroker::go_down;
const _: fn(&blocking::TestBroker) -> io::Result<()> = blocking::TestBroker::come_back;
const _: fn(&blocking::TestBroker, State) -> io::Result<()> = blocking::TestBroker::restart;
const _: fn(&blocking::TestBroker) -> io::Result<()> = blocking::TestBroker::reset;
const _: fn(blocking::TestBroker) = blocking::TestBroker::shutdown;
implements!(blocking::TestBroker: Shared + Debug + Deref<Target = TestBroker>);

fields! { ClientCertificate; cert_pem: String, key_pem: String }
implements!(ClientCertificate: Inert + Clone + Debug);

const _: fn() = || gives::<TestBroker>(TestBroker::start());
const _: fn() -> Builder = TestBroker::builder;
const _: fn(&TestBroker) -> SocketAddr = TestBroker::address;
const _: fn(&TestBroker) -> String = TestBroker::host;
const _: fn(&TestBroker) -> u16 = TestBroker::port;
const _: fn(&TestBroker) -> String = TestBroker::url;
const _: fn(&TestBroker) -> Option<&str> = TestBroker::ca_pem;
const _: fn(&TestBroker, &str) -> Option<ClientCertificate> = TestBroker::client_certificate;
const _: fn(&TestBroker) -> Vec<String> = TestBroker::urls;
const _: fn(&TestBroker) -> Option<SocketAddr> = TestBroker::admin_address;
const _: fn(&TestBroker, Message) =
    |it, message| gives::<Result<(), RequestError>>(TestBroker::publish(it, message));
const _: fn(&TestBroker, &str, &'static str) =
    |it, topic, payload| gives::<Result<(), RequestError>>(TestBroker::retain(it, topic, payload));
const _: fn(&TestBroker, &str) -> Vec<Published> = TestBroker::messages;
const _: fn(&TestBroker, &str) -> Vec<PacketRecord> = TestBroker::packets;
const _: fn(&TestBroker) -> String = TestBroker::history;
const _: fn(&TestBroker) -> u64 = TestBroker::overflowed;
const _: fn(&TestBroker) = TestBroker::clear_recording;
const _: fn(&TestBroker, &str) -> Wait<Connection> = TestBroker::wait_for_connection;
const _: fn(&TestBroker) -> Wait<Connection> = TestBroker::wait_for_any_connection;
const _: fn(&TestBroker, &str) -> Wait<Subscription> = TestBroker::wait_for_subscription;
const _: fn(&TestBroker, &str) -> Wait<Published> = TestBroker::wait_for_message;
const _: fn(&TestBroker, &str) -> Wait<Disconnection> = TestBroker::wait_for_disconnect;
const _: fn(&TestBroker, PacketType, Direction) -> Wait<PacketRecord> = TestBroker::wait_for_packet;
const _: fn(&TestBroker, Fault) -> Result<FaultHandle, FaultError> = TestBroker::inject;
const _: fn(&TestBroker) = TestBroker::clear_faults;
const _: fn(&TestBroker, Duration) = TestBroker::advance_clock;
const _: fn(&TestBroker, State) = |it, state| gives::<()>(TestBroker::go_down(it, state));
const _: fn(&TestBroker) = |it| gives::<io::Result<()>>(TestBroker::come_back(it));
const _: fn(&TestBroker, State) =
    |it, state| gives::<io::Result<()>>(TestBroker::restart(it, state));
const _: fn(&TestBroker) = |it| gives::<io::Result<()>>(TestBroker::reset(it));
const _: fn(TestBroker) = |it| gives::<()>(TestBroker::shutdown(it));
implements!(TestBroker: Shared + Debug);

const _: fn(Builder, fn(&mut Config)) -> Builder = Builder::configure;
const _: fn(Builder, &str, &str) -> Builder = Builder::user;
const _: fn(Builder) -> Builder = Builder::tls;
const _: fn(Builder) -> Builder = Builder::mutual_tls;
const _: fn(Builder) -> Builder = Builder::websocket;
const _: fn(Builder, usize) -> Builder = Builder::recording_limit;
const _: fn(Builder) = |it| gives::<Result<TestBroker, StartError>>(Builder::start(it));
const _: fn(Builder) -> Result<blocking::TestBroker, StartError> = Builder::start_blocking;
implements!(Builder: Inert + Debug);

const _: fn(ReasonCode) -> Fault = Fault::refuse_connect;
const _: fn(ReasonCode) -> Fault = Fault::refuse_subscribe;
const _: fn(ReasonCode) -> Fault = Fault::refuse_publish;
const _: fn(PacketType, Direction) -> Fault = Fault::drop;
const _: fn(PacketType, Direction, Duration) -> Fault = Fault::delay;
const _: fn(PacketType, Direction) -> Fault = Fault::cut_before;
const _: fn(PacketType, Direction) -> Fault = Fault::cut_after;
const _: fn() -> Fault = Fault::cut;
const _: fn() -> Fault = Fault::silence;
const _: fn(ReasonCode) -> Fault = Fault::disconnect;
const _: fn() -> Fault = Fault::duplicate;
const _: fn(Fault, PacketType, Direction) -> Fault = Fault::on;
const _: fn(Fault, &str) -> Fault = Fault::client;
const _: fn(Fault, &str) -> Fault = Fault::topic;
const _: fn(Fault, u64) -> Fault = Fault::times;
const _: fn(Fault) -> Fault = Fault::until_cleared;
implements!(Fault: Data);

implements!(FaultError: Data + Display + std::error::Error);

const _: fn(&FaultHandle) -> u64 = FaultHandle::fired;
const _: fn(&FaultHandle) = FaultHandle::clear;
implements!(FaultHandle: Shared + Clone + Debug);

fields! { Connection; client_id: String, version: Version, session_present: bool }
implements!(Connection: Data);

const _: &[Direction] = &[Direction::ToBroker, Direction::ToClient];
no_other_variants!(Direction, [ToBroker, ToClient]);
implements!(Direction: Data + Copy + Display);

fields! {
    Disconnection;
    client_id: String,
    graceful: bool,
    reason: Option<ReasonCode>,
    cause: String,
}
implements!(Disconnection: Data);

fields! {
    PacketRecord;
    client_id: String,
    connection: u64,
    direction: Direction,
    packet: Packet,
    topics: Vec<String>,
    fault: Option<String>,
}
implements!(PacketRecord: Data);

fields! { Published; client_id: Option<String>, message: Message }
implements!(Published: Data + Deref<Target = Message>);

fields! { Subscription; client_id: String, filter: String, qos: QoS }
implements!(Subscription: Data);

const _: &[State] = &[State::Kept, State::Lost];
no_other_variants!(State, [Kept, Lost]);
implements!(State: Data + Copy);

const _: fn(Wait<PacketRecord>, &str) -> Wait<PacketRecord> = Wait::topic;
implements!(Wait<PacketRecord>: Shared + Debug);

implements!(WaitError: Inert + Clone + Display + Debug + std::error::Error);

const _: [fn(); 2] = [any_wait::<Connection>, any_wait::<Published>];

/// All but `topic` is there for a wait of any kind.
fn any_wait<T: Clone + Send + 'static>() {
    let _: fn(Wait<T>, &str) -> Wait<T> = Wait::client;
    let _: fn(Wait<T>, u64) -> Wait<T> = Wait::count;
    let _: fn(Wait<T>, Duration) -> Wait<T> = Wait::timeout;
    let _: fn(Wait<T>) -> Result<T, WaitError> = Wait::block;
    let _: fn(Wait<T>) -> Pin<Box<dyn Future<Output = Result<T, WaitError>> + Send>> =
        IntoFuture::into_future;
}
