//! What each packet means: one connection as a state machine, given bytes and the time.
//!
//! It has no socket, no `await` and no clock, so its tests run whole conversations on simulated time.

mod active;
mod aliases;
mod bridging;
mod close;
mod connack;
mod connect;
mod exchange;
mod intake;
mod pace;
mod publish;
mod receipts;
mod standing;
mod subscribe;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use caddis_codec::wire;
use caddis_codec::{MAX_PACKET_SIZE, Packet, Properties, Property, Version};

use crate::auth::{Access, AuthFuture, AuthStep, Handshake, Place};
use crate::config::Config;
use crate::events::{ClientCertificate, CloseCause, Event, Observer, Peer};
use crate::message::Time;
use crate::router::Router;
use crate::session::{Journal, Output};
use active::Active;
use bridging::Bridging;
use connect::Admission;
pub(crate) use intake::{Stop, Turn, frames};
pub(crate) use publish::check_client_message;
pub(crate) use subscribe::check_filter;

/// What the state machines of one broker share.
pub(crate) struct Services {
    pub(crate) router: Router,
    pub(crate) access: Access,
}

impl Services {
    pub(crate) fn new(config: Config, access: Access, observer: Arc<dyn Observer>) -> Self {
        let router = Router::new(config, observer);
        router.set_rules(access.policy().rules.clone());
        Self { router, access }
    }
}

/// What is known of a connection before its first packet.
pub(crate) struct Arrival {
    pub(crate) peer: Peer,
    /// Its place in `Config::listeners`, unless it comes from within the program.
    pub(crate) listener: Option<usize>,
    pub(crate) certificate: Option<Arc<dyn ClientCertificate>>,
    pub(crate) handshake: Option<Box<Handshake>>,
}

impl Arrival {
    /// For a peer that no limit on handshakes applies to.
    pub(crate) fn new(peer: Peer, listener: Option<usize>) -> Self {
        Self { peer, listener, certificate: None, handshake: None }
    }
}

pub(crate) struct Client {
    line: Line,
    phase: Phase,
}

enum Phase {
    AwaitingConnect,
    /// The CONNECT has been read, and waits for authentication or for its session.
    Admitting(Box<Admission>),
    Active(Active),
    Closed,
}

/// What holds for a connection in every phase.
struct Line {
    services: Arc<Services>,
    peer: Peer,
    listener: Option<usize>,
    certificate: Option<Arc<dyn ClientCertificate>>,
    /// Until it is accepted.
    handshake: Option<Box<Handshake>>,
    /// Among the connections, while it is one.
    place: Option<Place>,
    waker: Waker,
    /// Unknown until the start of a CONNECT has been read.
    version: Option<Version>,
    client_id: Option<Arc<str>>,
    bridging: Bridging,
    /// The client's Maximum Packet Size.
    max_packet_size: usize,
    opened_at: Time,
    /// When bytes last arrived, if any have.
    heard_at: Option<Time>,
    /// What is to be written while no session is attached.
    output: Output,
    /// The latest batch of changes that its packets have caused or relied on.
    depends_on: u64,
}

impl Client {
    /// `waker` is woken whenever there may be output to take, or a wait has ended.
    pub(crate) fn new(services: Arc<Services>, arrival: Arrival, waker: Waker, now: Time) -> Self {
        let Arrival { peer, listener, certificate, handshake } = arrival;
        let line = Line {
            services,
            peer,
            listener,
            certificate,
            handshake,
            place: None,
            waker,
            version: None,
            client_id: None,
            bridging: Bridging::No,
            max_packet_size: MAX_PACKET_SIZE,
            opened_at: now,
            heard_at: None,
            output: Output::default(),
            depends_on: 0,
        };
        Self { line, phase: Phase::AwaitingConnect }
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed)
    }

    /// Bytes have arrived, whether or not they make a whole packet.
    pub(crate) fn note_arrival(&mut self, now: Time) {
        self.line.heard_at = Some(now);
    }

    /// The clock has been moved on by `span`, which no timeout of this connection must count.
    pub(crate) fn skip(&mut self, span: Duration, now: Time) {
        let shift = |time: Time| (time + span).min(now);
        self.line.opened_at = shift(self.line.opened_at);
        self.line.heard_at = self.line.heard_at.map(shift);
        if let Phase::Active(active) = &self.phase {
            let outbox = &mut active.session.lock().outbox;
            outbox.note_progress(shift(outbox.progress_at()));
        }
    }

    /// The next bytes to write. After the close, these are the last.
    pub(crate) fn take_output(&mut self, now: Time) -> Output {
        let router = &self.line.services.router;
        let mut output = match &self.phase {
            Phase::Active(active) => {
                active.session.lock().outbox.collect(&router.retained, &router.cx, now)
            }
            _ => std::mem::take(&mut self.line.output),
        };
        if !output.is_empty() {
            router.cx.stats.sent.add(output.flow());
            if self.line.is_watched() {
                let mut bytes = Vec::new();
                output.slices(0).for_each(|slice| bytes.extend_from_slice(&slice));
                self.line.report_packets(false, &bytes);
            }
        }
        self.note_dependency();
        output.depends_on = output.depends_on.max(self.line.depends_on);
        output
    }

    /// Must end each turn, so that the replies that are still to be taken wait for what it changed.
    #[inline]
    pub(crate) fn end_turn(&mut self, now: Time) {
        self.line.router().return_strays(now);
        self.note_dependency();
    }

    #[inline]
    fn note_dependency(&mut self) {
        if let Some(journal) = &self.line.services.router.cx.journal {
            self.line.depends_on = self.line.depends_on.max(journal.dependency());
        }
    }

    pub(crate) fn journal(&self) -> Option<&Arc<Journal>> {
        self.line.router().cx.journal.as_ref()
    }

    /// The socket took bytes of a message, so the client is not stalled.
    pub(crate) fn note_progress(&mut self, now: Time) {
        if let Phase::Active(active) = &self.phase {
            active.session.lock().outbox.note_progress(now);
        }
    }

    /// Acts on timeouts and takeovers, and says when to call again at the latest.
    ///
    /// `caught_up` is false while more input is at hand, which may hold the client's last packets.
    pub(crate) fn tick(&mut self, caught_up: bool, now: Time) -> Option<Time> {
        // A guess that is still waiting to be checked is not, once its address is barred.
        let is_guessing = matches!(self.phase, Phase::Admitting(_)) && self.auth_work().is_some();
        if let Some(Err(cause)) = is_guessing.then(|| self.line.check_failures(now)) {
            self.close(cause, now);
        }
        let outcome = match &mut self.phase {
            Phase::Closed => return None,
            Phase::Active(active) => active.tick(&self.line, caught_up, now),
            Phase::AwaitingConnect | Phase::Admitting(_) => {
                let timeout = self.line.services.router.cx.config.limits.connect_timeout;
                let deadline = self.line.opened_at + timeout;
                if now < deadline {
                    Ok(Some(deadline))
                } else {
                    Err(CloseCause::ConnectTimeout(timeout))
                }
            }
        };
        outcome.unwrap_or_else(|cause| {
            self.close(cause, now);
            None
        })
    }

    /// The work of checking a login, which the caller must poll and then hand to `finish_auth`.
    pub(crate) fn auth_work(&mut self) -> Option<&mut AuthFuture> {
        match &mut self.phase {
            Phase::Admitting(admission) => admission.work(),
            Phase::Active(active) => active.exchange.as_mut()?.work(),
            Phase::AwaitingConnect | Phase::Closed => None,
        }
    }

    pub(crate) fn finish_auth(&mut self, step: AuthStep, now: Time) {
        let outcome = match &mut self.phase {
            Phase::Active(active) => active.finish_auth(&self.line, step, now),
            _ => self.finish_first_auth(step, now),
        };
        if let Err(cause) = outcome {
            self.close(cause, now);
        }
    }
}

impl Line {
    /// Until the client has named a version, errors cite 3.1.1, and a refusal takes its form.
    #[inline]
    fn version(&self) -> Version {
        self.version.unwrap_or(Version::V3_1_1)
    }

    #[inline]
    fn is_v5(&self) -> bool {
        self.version == Some(Version::V5)
    }

    #[inline]
    fn router(&self) -> &Router {
        &self.services.router
    }

    fn client_id(&self) -> &str {
        self.client_id.as_deref().unwrap_or_default()
    }

    fn report(&self, event: &Event<'_>) {
        self.router().cx.report(event);
    }

    #[inline]
    fn is_watched(&self) -> bool {
        let cx = &self.router().cx;
        cx.stats.packet_watchers.load(Relaxed) > 0 && cx.observer.wants_packets(self.client_id())
    }

    fn report_packets(&self, is_inbound: bool, bytes: &[u8]) {
        self.report(&Event::Packets {
            client_id: self.client_id(),
            version: self.version(),
            is_inbound,
            bytes,
        });
    }

    /// Appends the packet if the client can take one of its size [MQTT-3.1.2-24].
    fn put(&self, packet: &Packet, output: &mut Output) -> Result<(), CloseCause> {
        let buffer = output.buffer();
        let start = buffer.len();
        let encoded = wire::put_packet(packet, self.version(), buffer).is_ok();
        if encoded && buffer.len() - start <= self.max_packet_size {
            return Ok(());
        }
        output.retract(start);
        Err(CloseCause::ReplyTooLarge(packet.packet_type()))
    }

    /// Appends the packet that `build` makes, leaving out the last of `properties` for as long as
    /// it would be too large. The first `required` of them must stay.
    fn put_fitting(
        &self,
        properties: &[Property<'_>],
        required: usize,
        output: &mut Output,
        build: impl Fn(Properties) -> Packet,
    ) -> Result<(), CloseCause> {
        let fits = (required..=properties.len()).rev().any(|count| {
            let encoded = Properties::encode(properties[..count].iter().copied());
            encoded.is_ok_and(|encoded| self.put(&build(encoded), output).is_ok())
        });
        if fits {
            Ok(())
        } else {
            Err(CloseCause::ReplyTooLarge(build(Properties::new()).packet_type()))
        }
    }
}
