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
mod login;
mod publish;
mod rate_limit;
mod receipts;
mod subscribe;
#[cfg(test)]
mod tests;
mod timeouts;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use caddis_codec::wire;
use caddis_codec::{MAX_PACKET_SIZE, Packet, Properties, Property, Version};

use crate::auth::{Access, AuthFuture, AuthStep, Claim, Handshake, Place};
use crate::config::Config;
use crate::events::{ClientCertificate, CloseCause, Event, Observer, Peer};
use crate::message::Time;
use crate::router::Router;
use crate::session::Output;
use crate::transaction::{Context, Journal, Memory, Saving};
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
    pub(crate) fn new(
        config: Config,
        saving: Saving,
        access: Access,
        observer: Arc<dyn Observer>,
    ) -> Self {
        let memory = Memory::new(config.limits.memory_budget);
        Self::of(Context::new(config, saving, memory, observer), access)
    }

    pub(crate) fn of(cx: Context, access: Access) -> Self {
        let router = Router::new(cx);
        router.set_rules(access.policy().rules.clone());
        Self { router, access }
    }
}

/// What is known of a connection before its first packet.
pub(crate) struct Arrival {
    pub(crate) peer: Peer,
    /// Its place in `Config::listeners`.
    pub(crate) listener: usize,
    pub(crate) certificate: Option<Arc<dyn ClientCertificate>>,
    pub(crate) handshake: Option<Box<Handshake>>,
}

impl Arrival {
    /// For a peer that no limit on handshakes applies to.
    pub(crate) fn new(peer: Peer, listener: usize) -> Self {
        Self { peer, listener, certificate: None, handshake: None }
    }
}

pub(crate) struct Client {
    common: Common,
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
struct Common {
    services: Arc<Services>,
    peer: Peer,
    listener: usize,
    certificate: Option<Arc<dyn ClientCertificate>>,
    /// Until it is accepted.
    handshake: Option<Box<Handshake>>,
    /// Among the connections, while it is one.
    place: Option<Place>,
    waker: Waker,
    /// Unknown until the start of a CONNECT has been read.
    version: Option<Version>,
    client_id: Option<Arc<str>>,
    /// Who it says that it is, for the count of failed logins.
    claim: Claim,
    bridging: Bridging,
    /// The client's Maximum Packet Size.
    max_packet_size: usize,
    opened_at: Time,
    /// When bytes last arrived, if any have.
    heard_at: Cell<Option<Time>>,
    /// What is to be written while no session is attached.
    output: Cell<Option<Box<Output>>>,
}

impl Client {
    /// `waker` is woken whenever there may be output to take, or a wait has ended.
    pub(crate) fn new(services: Arc<Services>, arrival: Arrival, waker: Waker, now: Time) -> Self {
        let Arrival { peer, listener, certificate, handshake } = arrival;
        let common = Common {
            services,
            peer,
            listener,
            certificate,
            handshake,
            place: None,
            waker,
            version: None,
            client_id: None,
            claim: Claim::default(),
            bridging: Bridging::No,
            max_packet_size: MAX_PACKET_SIZE,
            opened_at: now,
            heard_at: Cell::new(None),
            output: Cell::new(None),
        };
        Self { common, phase: Phase::AwaitingConnect }
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed)
    }

    /// Bytes have arrived, whether or not they make a whole packet.
    pub(crate) fn note_arrival(&mut self, now: Time) {
        self.common.heard_at.set(Some(now));
    }

    /// The clock has been moved on by `span`, which no timeout of this connection must count.
    pub(crate) fn skip(&mut self, span: Duration, now: Time) {
        self.common.opened_at = (self.common.opened_at + span).min(now);
        self.common.heard_at.set(self.common.heard_at.get().map(|time| (time + span).min(now)));
        if let Phase::Active(active) = &self.phase {
            active.session.lock().queue.skip(span, now);
        }
    }

    /// The next bytes to write. After the close, these are the last.
    pub(crate) fn take_output(&mut self, now: Time) -> Output {
        let router = &self.common.services.router;
        let output = match &mut self.phase {
            Phase::Active(active) => active.take_output(router, now),
            _ => self.common.take_output(),
        };
        if !output.is_empty() {
            router.cx.stats.sent.add(output.flow());
            if self.common.is_watched() {
                let mut bytes = Vec::new();
                output.slices(0).for_each(|slice| bytes.extend_from_slice(&slice));
                self.common.report_packets(false, &bytes);
            }
        }
        output
    }

    pub(crate) fn journal(&self) -> Option<&Journal> {
        self.common.router().cx.journal.as_ref()
    }

    /// The socket took bytes of a message, so the client is not stalled.
    pub(crate) fn note_progress(&mut self, now: Time) {
        if let Phase::Active(active) = &self.phase {
            active.session.lock().queue.note_progress(0, now);
        }
    }

    /// Acts on timeouts and takeovers, and says when to call again at the latest.
    ///
    /// `caught_up` is false while more input is at hand, which may hold the client's last packets.
    /// No timeout is acted on unless `may_judge`.
    pub(crate) fn tick(&mut self, caught_up: bool, may_judge: bool, now: Time) -> Option<Time> {
        // A guess that is still waiting to be checked is not, once its address is barred.
        let is_guessing = matches!(self.phase, Phase::Admitting(_)) && self.auth_work().is_some();
        if let Some(Err(cause)) = is_guessing.then(|| self.common.check_failures(now)) {
            self.close(cause, now);
        }
        let outcome = match &mut self.phase {
            Phase::Closed => return None,
            Phase::Active(active) => active.tick(&self.common, caught_up, may_judge, now),
            Phase::AwaitingConnect | Phase::Admitting(_) => {
                let timeout = self.common.services.router.cx.config.limits.connect_timeout;
                let deadline = self.common.opened_at + timeout;
                if now < deadline || !may_judge {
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
            Phase::Active(active) => active.finish_auth(&self.common, step, now),
            _ => self.finish_first_auth(step, now),
        };
        if let Err(cause) = outcome {
            self.close(cause, now);
        }
    }
}

impl Common {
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

    fn take_output(&self) -> Output {
        self.output.take().map(|output| *output).unwrap_or_default()
    }

    fn with_output<R>(&self, work: impl FnOnce(&mut Output) -> R) -> R {
        let mut output = self.output.take().unwrap_or_default();
        let result = work(&mut output);
        self.output.set(Some(output));
        result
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
