//! Real connections on simulated sockets and time. One gets a turn only when it has input, has been
//! woken or has reached its deadline, so a lost wake-up shows as a lost packet.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use bytes::BytesMut;
use caddis_codec::{
    Ack, Codec, ConnAck, Connect, Packet, Publish, QoS, ReasonCode, SubscriptionOptions, Version,
};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::codec::{Decoder, Encoder};

use super::packets::{connect, subscribe};
use crate::auth::{Access, AuthMethod};
use crate::config::Config;
use crate::connection::{self, Connection, TaskGuard};
use crate::events::{DropCause, Event, Observer, Peer};
use crate::message::Time;
use crate::protocol::{Arrival, Client, Services};
use crate::router::Router;
use crate::transaction::{self, Memory, Saving};

#[derive(Default)]
struct Events {
    drops: Mutex<Vec<(String, DropCause)>>,
    slow: Mutex<Vec<String>>,
}

impl Observer for Events {
    fn observe(&self, event: &Event<'_>) {
        match event {
            Event::Dropped { client_id, cause, count, .. } => {
                let drop = (client_id.to_string(), cause.clone());
                self.drops.lock().extend(std::iter::repeat_n(drop, *count as usize));
            }
            Event::Slow { client_id, .. } => self.slow.lock().push(client_id.to_string()),
            _ => {}
        }
    }
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// What lies between the client and the broker.
#[derive(Default)]
struct Network {
    input: VecDeque<u8>,
    has_input_ended: bool,
    output: BytesMut,
    is_output_blocked: bool,
}

#[derive(Clone, Default)]
struct Stream(Rc<RefCell<Network>>);

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let network = &mut *self.0.borrow_mut();
        if network.input.is_empty() && !network.has_input_ended {
            return Poll::Pending;
        }
        Poll::Ready(
            io::Read::read(&mut network.input, buffer.initialize_unfilled())
                .map(|n| buffer.advance(n)),
        )
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let network = &mut *self.0.borrow_mut();
        if network.has_input_ended {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        } else if network.is_output_blocked {
            return Poll::Pending;
        }
        network.output.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

struct Socket {
    /// Nothing once it has ended.
    connection: Option<Connection<Stream>>,
    is_ending: bool,
    stream: Stream,
    woken: Arc<Flag>,
    codec: Codec,
    received: VecDeque<Packet>,
    last_packet_id: u16,
}

impl Socket {
    fn take_turn(&mut self, now: Time) {
        let Some(connection) = &mut self.connection else { return };
        let waker = Waker::from(self.woken.clone());
        if connection.poll(&mut Context::from_waker(&waker), (now, Duration::ZERO)).is_ready() {
            connection.allow_end();
            waker.wake();
            self.connection.take_if(|_| std::mem::replace(&mut self.is_ending, true));
        }
        while let Some(packet) = self.codec.decode(&mut self.stream.0.borrow_mut().output).unwrap()
        {
            self.received.push_back(packet);
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.connection.as_ref()?.wake_at()
    }
}

type Chore = Box<dyn FnMut(&World) -> bool>;

struct Shared {
    broker: Arc<connection::Shared>,
    events: Arc<Events>,
    now: RefCell<Time>,
    sockets: RefCell<Vec<Rc<RefCell<Socket>>>>,
    /// Runs whenever all else has come to rest, and says whether it did anything.
    when_idle: RefCell<Option<Chore>>,
}

#[derive(Clone)]
pub(super) struct World(Rc<Shared>);

impl World {
    pub(super) fn new() -> Self {
        Self::with("")
    }

    pub(super) fn with(settings: &str) -> Self {
        Self::with_methods(settings, Vec::new())
    }

    pub(super) fn with_methods(settings: &str, methods: Vec<Arc<dyn AuthMethod>>) -> Self {
        Self::start(settings, methods, 0)
    }

    #[cfg(feature = "storage")]
    pub(super) fn of_partition(settings: &str, partition: u16) -> Self {
        Self::start(settings, Vec::new(), partition)
    }

    fn start(settings: &str, methods: Vec<Arc<dyn AuthMethod>>, partition: u16) -> Self {
        let (config, events) = (Config::from_toml(settings).unwrap(), Arc::<Events>::default());
        let access = Access::new(&config, methods, None).unwrap();
        let (saving, memory) = (Saving::of(&config), Memory::new(config.limits.memory_budget));
        let cx = transaction::Context::new(config, saving, memory, events.clone());
        let services = Arc::new(Services::of(cx.of_partition(partition), access));
        Self(Rc::new(Shared {
            broker: Arc::new(connection::Shared::new(services)),
            events,
            now: Time::START.into(),
            sockets: Vec::new().into(),
            when_idle: None.into(),
        }))
    }

    pub(super) fn router(&self) -> &Router {
        &self.0.broker.services.router
    }

    pub(super) fn now(&self) -> Time {
        *self.0.now.borrow()
    }

    /// Moves the clock on as for a process that was stopped.
    pub(super) fn jump_to(&self, now: Time) {
        *self.0.now.borrow_mut() = now;
    }

    #[cfg(feature = "storage")]
    pub(super) fn when_idle(&self, chore: impl FnMut(&World) -> bool + 'static) {
        *self.0.when_idle.borrow_mut() = Some(Box::new(chore));
    }

    /// Closes every connection, as a node does that is no longer the owner.
    #[cfg(feature = "cluster")]
    pub(super) fn step_down(&self) {
        self.router().step_down();
        self.0.broker.begin_shutdown();
        self.settle();
    }

    fn run_timers(&self) -> Option<Time> {
        self.router().run_timers(self.now())
    }

    /// The drops since the last call.
    pub(super) fn drops(&self) -> Vec<(String, DropCause)> {
        std::mem::take(&mut self.0.events.drops.lock())
    }

    /// The clients that have been called slow.
    pub(super) fn slow_clients(&self) -> Vec<String> {
        self.0.events.slow.lock().clone()
    }

    /// A connection that has sent nothing.
    pub(super) fn open(&self, version: Version) -> Device {
        let woken = Arc::new(Flag(true.into()));
        let peer = Peer::Network(([127, 0, 0, 1], 50_000).into());
        let (arrival, stream, guard) =
            (Arrival::new(peer, 0), Stream::default(), TaskGuard::new(&self.0.broker));
        let (began, waker) = ((self.now(), Duration::ZERO), Waker::from(woken.clone()));
        let socket = Rc::new(RefCell::new(Socket {
            connection: Some(Connection::new(stream.clone(), arrival, began, guard, &waker)),
            is_ending: false,
            stream,
            woken,
            codec: Codec::new(version),
            received: VecDeque::new(),
            last_packet_id: 0,
        }));
        self.0.sockets.borrow_mut().push(socket.clone());
        self.settle();
        Device { world: self.clone(), socket }
    }

    pub(super) fn try_connect(&self, connect: Connect) -> (Device, ConnAck) {
        let device = self.open(connect.version);
        device.send(Packet::Connect(Box::new(connect)));
        let Packet::ConnAck(connack) = device.next() else { panic!("expected CONNACK") };
        (device, connack)
    }

    pub(super) fn connect_with(&self, connect: Connect) -> Device {
        let (device, connack) = self.try_connect(connect);
        assert_eq!(connack.reason, ReasonCode::SUCCESS);
        device
    }

    /// A 5.0 client with a clean session.
    pub(super) fn connect(&self, client_id: &str) -> Device {
        self.connect_with(connect(client_id, []))
    }

    pub(super) fn subscriber(&self, client_id: &str, filter: &str, qos: QoS) -> Device {
        let device = self.connect(client_id);
        device.subscribe(filter, qos);
        device
    }

    pub(super) fn settle(&self) {
        loop {
            let sockets = self.0.sockets.borrow().clone();
            let is_woken = |socket: &&Rc<RefCell<Socket>>| {
                socket.borrow().woken.0.swap(false, Ordering::Relaxed)
            };
            if sockets
                .iter()
                .filter(is_woken)
                .map(|socket| socket.borrow_mut().take_turn(self.now()))
                .count()
                == 0
                && !self.0.when_idle.borrow_mut().as_mut().is_some_and(|chore| chore(self))
            {
                return self
                    .0
                    .sockets
                    .borrow_mut()
                    .retain(|socket| socket.borrow().connection.is_some());
            }
        }
    }

    pub(super) fn pass_seconds(&self, seconds: u64) {
        self.pass_millis(seconds * 1000);
    }

    /// Moves the clock on, stopping at each deadline on the way.
    pub(super) fn pass_millis(&self, millis: u64) {
        let end = self.now() + Duration::from_millis(millis);
        loop {
            let now = self.now();
            let timer = self.run_timers();
            for socket in self.0.sockets.borrow().iter().map(|socket| socket.borrow()) {
                socket.woken.0.fetch_or(
                    socket.deadline().is_some_and(|deadline| deadline <= now),
                    Ordering::Relaxed,
                );
            }
            self.settle();
            if now == end && timer.is_none_or(|timer| timer > now) {
                return;
            }
            let deadlines: Vec<_> =
                self.0.sockets.borrow().iter().map(|socket| socket.borrow().deadline()).collect();
            let next = deadlines.into_iter().chain([self.run_timers()]).flatten().min();
            *self.0.now.borrow_mut() = next.map_or(end, |next| next.clamp(now, end));
        }
    }
}

/// The client's end of a connection.
pub(super) struct Device {
    world: World,
    socket: Rc<RefCell<Socket>>,
}

impl Device {
    fn change_network(&self, change: impl FnOnce(&mut Network)) {
        change(&mut self.socket.borrow().stream.0.borrow_mut());
        self.socket.borrow().woken.0.store(true, Ordering::Relaxed);
        self.world.settle();
    }

    pub(super) fn send_bytes(&self, bytes: &[u8]) {
        self.change_network(|network| network.input.extend(bytes));
    }

    /// Gives the connection a turn, as its timer would.
    pub(super) fn wake(&self) {
        self.change_network(|_| {});
    }

    pub(super) fn send_all(&self, packets: impl IntoIterator<Item = Packet>) {
        let mut bytes = BytesMut::new();
        for packet in packets {
            self.socket.borrow_mut().codec.encode(packet, &mut bytes).unwrap();
        }
        self.send_bytes(&bytes);
    }

    pub(super) fn send(&self, packet: Packet) {
        self.send_all([packet]);
    }

    /// The network fails, with whatever was on its way.
    pub(super) fn vanish(&self) {
        self.change_network(|network| network.has_input_ended = true);
        self.socket.borrow_mut().received.clear();
    }

    pub(super) fn set_reading(&self, is_reading: bool) {
        self.change_network(|network| network.is_output_blocked = !is_reading);
    }

    pub(super) fn with_client<R>(&self, look: impl FnOnce(&mut Client) -> R) -> R {
        look(self.socket.borrow_mut().connection.as_mut().unwrap().client())
    }

    pub(super) fn is_closed(&self) -> bool {
        self.socket.borrow_mut().connection.as_mut().is_none_or(|it| it.client().is_closed())
    }

    /// Whether the broker has let go of its socket.
    pub(super) fn is_freed(&self) -> bool {
        self.socket.borrow().connection.is_none()
    }

    pub(super) fn try_next(&self) -> Option<Packet> {
        self.socket.borrow_mut().received.pop_front()
    }

    #[track_caller]
    pub(super) fn next(&self) -> Packet {
        self.try_next().expect("nothing has arrived")
    }

    #[track_caller]
    pub(super) fn expect_nothing(&self) {
        assert_eq!(self.try_next(), None);
    }

    #[track_caller]
    pub(super) fn expect_disconnect(&self, reason: ReasonCode) {
        let packet = self.next();
        assert!(
            matches!(&packet, Packet::Disconnect(goodbye) if goodbye.reason == reason),
            "{packet:?}"
        );
        assert!(self.is_closed());
    }

    /// The next packet, which must be a PUBLISH. It is not acknowledged.
    #[track_caller]
    pub(super) fn message(&self) -> Publish {
        match self.next() {
            Packet::Publish(publish) => publish,
            other => panic!("expected PUBLISH, got {other:?}"),
        }
    }

    /// Every message that comes while each is acknowledged.
    pub(super) fn messages(&self) -> Vec<Publish> {
        let mut messages = Vec::new();
        while let Some(packet) = self.try_next() {
            match packet {
                Packet::Publish(publish) => {
                    match publish.qos {
                        QoS::AtMostOnce => {}
                        QoS::AtLeastOnce => self.send(Packet::PubAck(Ack::new(publish.packet_id))),
                        QoS::ExactlyOnce => self.send(Packet::PubRec(Ack::new(publish.packet_id))),
                    }
                    messages.push(publish);
                }
                Packet::PubRel(ack) => self.send(Packet::PubComp(ack)),
                other => panic!("expected PUBLISH, got {other:?}"),
            }
        }
        messages
    }

    pub(super) fn payloads(&self) -> Vec<String> {
        let text =
            |message: &Publish| String::from_utf8_lossy(&message.payload).trim_end().to_owned();
        self.messages().iter().map(text).collect()
    }

    #[track_caller]
    pub(super) fn try_subscribe(&self, packet: Packet) -> Vec<ReasonCode> {
        self.send(packet);
        let Packet::SubAck(suback) = self.next() else { panic!("expected SUBACK") };
        suback.reasons
    }

    #[track_caller]
    pub(super) fn subscribe(&self, filter: &str, options: impl Into<SubscriptionOptions>) {
        let options = options.into();
        assert_eq!(
            self.try_subscribe(subscribe(filter, options, [])),
            [ReasonCode::granted(options.qos)]
        );
    }

    /// Sends a message under a fresh packet id, and waits for nothing.
    pub(super) fn start_publish(&self, mut publish: Publish) {
        if publish.qos != QoS::AtMostOnce {
            let last = &mut self.socket.borrow_mut().last_packet_id;
            *last = *last % u16::MAX + 1;
            publish.packet_id = *last;
        }
        self.send(Packet::Publish(publish));
    }

    /// Takes the answer to a publish from among the received packets, if it has come, and ends its flow.
    pub(super) fn take_answer(&self) -> Option<Ack> {
        let take = |wanted: fn(&Packet) -> bool| {
            let received = &mut self.socket.borrow_mut().received;
            received.remove(received.iter().position(wanted)?)
        };
        match take(|packet| matches!(packet, Packet::PubAck(_) | Packet::PubRec(_)))? {
            Packet::PubRec(ack) if !ack.reason.is_failure() => {
                self.send(Packet::PubRel(Ack::new(ack.packet_id)));
                take(|packet| matches!(packet, Packet::PubComp(_))).map(|_| ack)
            }
            Packet::PubAck(ack) | Packet::PubRec(ack) => Some(ack),
            _ => None,
        }
    }

    /// Publishes a message that the broker must accept at once.
    #[track_caller]
    pub(super) fn publish(&self, publish: Publish) {
        let qos = publish.qos;
        self.start_publish(publish);
        if qos != QoS::AtMostOnce {
            assert!(!self.take_answer().expect("no acknowledgement").reason.is_failure());
        }
    }
}
