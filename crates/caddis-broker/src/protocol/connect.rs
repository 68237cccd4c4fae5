//! From CONNECT to a session.

use std::sync::Arc;

use bytes::Bytes;
use caddis_codec::{Connect, Packet, Property, ReasonCode, Version};

use super::active::{Active, Negotiated};
use super::bridging::Bridging;
use super::exchange::{Exchange, Progress};
use super::login::ActiveLogin;
use super::publish::check_client_message;
use super::rate_limit::RateLimit;
use super::{Client, Common, Phase};
use crate::auth::{AuthFuture, AuthStep, Check, Handshake, Login, Outcome};
use crate::events::{CloseCause, Event, HEALTH_PROBE, LOG_FAILS, Refusal, Request};
use crate::message::{BRIDGE_ID_PREFIX, Message, OwnedMessage, Time};
use crate::router::{Claim, Claimant, Departure};
use crate::session::{ClientLimits, Consumer, Encoder, Session, Will};
use crate::transaction::{Ticket, Transaction};

/// Up to this size, a will is part of the cost of a connection, and no full budget refuses it.
const ORDINARY_WILL_SIZE: usize = 1024;

/// A CONNECT that has passed its checks.
pub(super) struct Admission {
    pub(super) options: ConnectOptions,
    pub(super) assigned_id: bool,
    pub(super) exchange: Option<Box<Exchange>>,
    /// The method's last data, once it has accepted the client.
    pub(super) auth_data: Bytes,
    /// The check of its password, while that is under way.
    checking: Option<AuthFuture>,
    login: Login,
    will: Option<Arc<Will>>,
    /// Held while another connection owns the session.
    ticket: Option<Ticket>,
}

impl Admission {
    pub(super) fn work(&mut self) -> Option<&mut AuthFuture> {
        self.checking.as_mut().or_else(|| self.exchange.as_mut()?.work())
    }
}

/// What a CONNECT asks for, with the defaults of section 3.1.2.11.
#[derive(Clone, Copy)]
pub(super) struct ConnectOptions {
    clean_start: bool,
    pub(super) keep_alive: u16,
    session_expiry: u32,
    receive_maximum: u16,
    alias_maximum: u16,
    problem_information: bool,
    pub(super) response_information: bool,
}

impl ConnectOptions {
    /// Also sets the client's packet size, and gives its authentication method and data.
    fn read<'a>(connect: &'a Connect, common: &mut Common) -> (Self, Option<&'a str>, &'a [u8]) {
        let persists = connect.version != Version::V5 && !connect.clean_start;
        let mut options = Self {
            clean_start: connect.clean_start,
            keep_alive: connect.keep_alive,
            session_expiry: if persists { u32::MAX } else { 0 },
            receive_maximum: u16::MAX,
            alias_maximum: 0,
            problem_information: true,
            response_information: false,
        };
        let (mut method, mut data) = (None, &[][..]);
        for property in connect.properties.iter() {
            match property {
                Property::SessionExpiryInterval(seconds) => options.session_expiry = seconds,
                Property::ReceiveMaximum(count) => options.receive_maximum = count,
                Property::TopicAliasMaximum(count) => options.alias_maximum = count,
                Property::RequestProblemInformation(flag) => {
                    options.problem_information = flag == 1
                }
                Property::RequestResponseInformation(flag) => {
                    options.response_information = flag == 1
                }
                Property::MaximumPacketSize(size) => {
                    common.max_packet_size = common.max_packet_size.min(size as usize)
                }
                Property::AuthenticationMethod(name) => method = Some(name),
                Property::AuthenticationData(bytes) => data = bytes,
                _ => {}
            }
        }
        (options, method, data)
    }
}

impl Client {
    pub(super) fn handle_before_acceptance(
        &mut self,
        packet: Packet,
        now: Time,
    ) -> Result<(), CloseCause> {
        match (&mut self.phase, packet) {
            (Phase::AwaitingConnect, Packet::Connect(connect)) => {
                self.phase = Phase::Admitting(Box::new(admit(&mut self.common, *connect, now)?));
                self.go_on_admitting(now).map(drop)
            }
            (Phase::Admitting(admission), Packet::Auth(auth)) => {
                Exchange::receive(&mut admission.exchange, &auth)
            }
            (_, Packet::Disconnect(disconnect)) => Err(CloseCause::ClientLeft(disconnect.reason)),
            _ => Err(CloseCause::Violation(
                "only AUTH or DISCONNECT may come during authentication [MQTT-3.1.2-30]",
            )),
        }
    }

    pub(super) fn finish_first_auth(
        &mut self,
        step: AuthStep,
        now: Time,
    ) -> Result<(), CloseCause> {
        let Phase::Admitting(admission) = &mut self.phase else { return Ok(()) };
        // Guesses that were made side by side must not all be answered.
        self.common.check_failures(now)?;
        let Some(exchange) = &mut admission.exchange else {
            admission.checking = None;
            match step.0 {
                Outcome::Accept(_, login) => admission.login = login,
                Outcome::Refuse(cause) => return Err(cause),
                Outcome::Challenge(..) => {}
            }
            return self.go_on_admitting(now).map(drop);
        };
        match exchange.finish(step)? {
            Progress::Challenge(data) => {
                let (common, reason) = (&self.common, ReasonCode::CONTINUE_AUTHENTICATION);
                common.with_output(|output| exchange.put(common, reason, &data, output))
            }
            Progress::Accepted(data, mut login) => {
                login.hold_to(self.common.certified_user())?;
                (admission.auth_data, admission.login) = (data, login);
                self.go_on_admitting(now).map(drop)
            }
        }
    }

    /// Claims the session once the client is authenticated. True while its input must wait.
    pub(super) fn go_on_admitting(&mut self, now: Time) -> Result<bool, CloseCause> {
        let (Phase::Admitting(admission), Some(client_id)) =
            (&mut self.phase, &self.common.client_id)
        else {
            return Ok(false);
        };
        if let Some(exchange) =
            admission.exchange.as_mut().filter(|exchange| !exchange.is_complete())
        {
            return Ok(exchange.work().is_some());
        }
        if admission.checking.is_some()
            || admission.ticket.as_ref().is_some_and(|ticket| !ticket.is_called())
        {
            return Ok(true);
        }
        self.common.honours(&admission.login)?;
        self.common.check_client_id_is_user(&admission.login)?;
        self.common.check_welcome(admission.login.identity.name(), now)?;
        // It could not be answered, and each try would leave more to save.
        let (cx, options) = (&self.common.router().cx, admission.options);
        if cx.journal.as_ref().is_some_and(|journal| journal.is_failing()) {
            if cx.is_replicated() {
                return Err(CloseCause::ClusterUnavailable(LOG_FAILS));
            } else if options.session_expiry > 0 || admission.will.is_some() {
                return Err(CloseCause::CannotSave);
            }
        }
        // A CONNACK that cannot be sent must not cost an earlier connection its session.
        self.common.put_connack(admission, false, &mut Default::default())?;
        check_will_rights(&self.common, client_id, admission)?;
        let place = self.common.take_place()?;
        let claimant = Claimant {
            client_id,
            identity: &admission.login.identity,
            listener: Some(self.common.listener as u32),
            clean_start: admission.options.clean_start,
            persists: admission.options.session_expiry > 0,
            respects_owner: self.common.services.access.policy().protects_sessions,
        };
        let router = self.common.router();
        let mut tx = router.cx.begin(now);
        let (session, resumed) = match router.claim(claimant, &self.common.waker, &mut tx)? {
            Claim::Granted { session, resumed } => (session, resumed),
            Claim::Wait(ticket) => {
                drop(tx);
                // The wait is the broker's own, so while that gets on, the connect timeout starts afresh.
                let is_stuck = router.cx.journal.as_ref().is_some_and(|it| it.is_failing());
                if admission.ticket.replace(ticket).is_some() && !is_stuck {
                    self.common.opened_at = now;
                }
                return Ok(true);
            }
        };
        let active = accept(&self.common, admission, (session, resumed), tx);
        (self.common.handshake, self.common.place) = (None, Some(place));
        self.phase = Phase::Active(active);
        Ok(false)
    }
}

fn admit(common: &mut Common, mut connect: Connect, now: Time) -> Result<Admission, CloseCause> {
    let services = common.services.clone();
    common.bridging = Bridging::of(&connect);
    let will = connect.will.take();
    common.version = Some(connect.version);
    common.client_id = Some(connect.client_id.as_str().into());
    let (assigned_id, allowed) =
        (connect.client_id.is_empty(), common.apply_listener(&mut connect));
    let (options, method, auth_data) = ConnectOptions::read(&connect, common);

    if method == Some(HEALTH_PROBE) {
        let unserved = common.handshake.as_deref().and_then(Handshake::unserved);
        return Err(CloseCause::HealthProbe(unserved.or_else(|| services.router.trouble())));
    }
    allowed?;
    common.client_id = Some(connect.client_id.as_str().into());
    let name = connect.username.as_deref().filter(|name| !name.is_empty());
    common.claim = services.access.failures.claim(common.ip(), name.unwrap_or(&connect.client_id));
    common.handshake.as_deref().map_or(Ok(()), Handshake::check)?;
    common.check_welcome(None, now)?;
    if connect.client_id.starts_with(BRIDGE_ID_PREFIX) {
        return Err(CloseCause::ReservedClientId);
    }
    if connect.client_id.is_empty() {
        match connect.version {
            Version::V3_1 => return Err(CloseCause::EmptyClientId("MQTT 3.1")),
            Version::V3_1_1 if !connect.clean_start => {
                return Err(CloseCause::EmptyClientId("a persistent 3.1.1 session [MQTT-3.1.3-8]"));
            }
            _ => common.client_id = Some(services.router.assign_client_id().into()),
        }
    }
    services.access.check_connect(common.client_id())?;
    let check = match method {
        None => common.check_login(&connect, now)?,
        Some(_) => common.check_failures(now).map(|()| Check::Done(Login::default()))?,
    };
    let (login, checking) = match check {
        Check::Done(login) => (login, None),
        Check::Pending(work) => (Login::default(), Some(work)),
    };
    let will = will.map(|will| checked_will(common, will)).transpose()?.flatten();
    let exchange = method
        .map(|name| Exchange::open(common, name, connect.username.clone(), auth_data))
        .transpose()?;
    Ok(Admission {
        options,
        assigned_id,
        exchange,
        auth_data: Bytes::new(),
        checking,
        login,
        will,
        ticket: None,
    })
}

/// A 5.0 client is told that its will could never go out. An older one could not be told why it was
/// refused, so it gets in, as with Mosquitto, and so does a bridge. The rules are asked again when the will is due.
fn check_will_rights(
    common: &Common,
    client_id: &Arc<str>,
    admission: &mut Admission,
) -> Result<(), Refusal> {
    let (Some(will), Some(rules)) = (&admission.will, &common.services.access.policy().rules)
    else {
        return Ok(());
    };
    let (will, rights) = (
        will.message.as_given(),
        rules.on(Some(common.listener)).rights(&admission.login.identity, client_id),
    );
    if let Some(denial) = rights.and_then(|rights| rights.check_write(&will.topic).err()) {
        refuse_will(common, will, Refusal::WillDenied(denial))?;
        // After a restart it would not be known whose rules to ask.
        admission.will.take_if(|_| rules.vary_by_listener());
    }
    Ok(())
}

fn refuse_will(common: &Common, will: &Message, cause: Refusal) -> Result<(), Refusal> {
    // A bridge of Mosquitto's has such a will, wherever its notification_topic is.
    let tells_link_state = will.topic.starts_with("$SYS/") && will.retain && will.payload == "0";
    if common.is_v5() && !tells_link_state && !common.owns_state_topic(&will.topic) {
        return Err(cause);
    }
    let (client_id, peer, request) = (common.client_id(), common.peer, Request::Publish);
    common.report(&Event::Refused { client_id, peer, request, topic: &will.topic, cause });
    Ok(())
}

/// A will that could never be published is refused now, while the client can still be told.
fn checked_will(common: &Common, will: caddis_codec::Will) -> Result<Option<Arc<Will>>, Refusal> {
    let (mut delay, mut claims_utf8) = (0, false);
    for property in will.properties.iter() {
        match property {
            Property::WillDelayInterval(seconds) => delay = seconds,
            Property::PayloadFormatIndicator(format) => claims_utf8 = format == 1,
            _ => {}
        }
    }
    let caddis_codec::Will { topic, payload, qos, retain, properties } = will;
    let message = OwnedMessage::new(Message { topic, payload, qos, retain, properties });
    let (router, view) = (common.router(), message.at(Time::START));
    router.check_message(&view)?;
    match check_client_message(&view, claims_utf8, |topic| common.owns_state_topic(topic)) {
        Err(cause @ Refusal::SystemTopic) => {
            return refuse_will(common, message.as_given(), cause).map(|()| None);
        }
        outcome => outcome?,
    }
    if view.size() > ORDINARY_WILL_SIZE.max(router.cx.budget.free_with_reserve()) {
        return Err(Refusal::MemoryBudget);
    } else if view.size() > ORDINARY_WILL_SIZE && !router.cx.store_has_room(view.size()) {
        return Err(Refusal::StoreFull);
    }
    Ok(Some(Arc::new(Will::new(message, delay, &router.cx.budget))))
}

fn accept(
    common: &Common,
    admission: &mut Admission,
    (session, resumed): (Arc<Session>, bool),
    mut tx: Transaction<'_>,
) -> Active {
    let (mut output, now) = (common.take_output(), tx.now);
    // The same packet, but for one bit, has been found to fit.
    let _ = common.put_connack(admission, resumed, &mut output);
    common.heard_at.set(Some(now));
    if admission.login.has_proof() {
        common.services.access.failures.note_success(common.claim);
    }

    let (options, version, router) = (admission.options, common.version(), common.router());
    let limits = &router.cx.config.limits;
    let client_limits = ClientLimits {
        version,
        max_packet_size: common.max_packet_size,
        max_aliases: if router.cx.config.mqtt.send_topic_aliases {
            options.alias_maximum.min(limits.max_topic_aliases)
        } else {
            0
        },
    };
    let window = options.receive_maximum.min(limits.max_inflight);
    let consumer =
        Consumer::new(Some(Encoder::new(client_limits, output)), window, common.waker.clone());
    let departure =
        Departure { will: admission.will.take(), session_expiry: options.session_expiry };
    router.attach(&session, consumer, &departure, &mut tx);
    tx.confirm_ownership();
    let waits_for = tx.commit();

    let keep_alive = common.imposed_keep_alive(options.keep_alive).unwrap_or(options.keep_alive);
    common.report(&Event::Connected {
        client_id: &session.client_id,
        peer: common.peer,
        version,
        resumed,
        user: admission.login.identity.name(),
        keep_alive,
        will: departure.will.as_ref().map(|will| (will.message.as_given(), will.delay)),
    });

    let negotiated = Negotiated { keep_alive, problem_information: options.problem_information };
    let mut active = Active::new(session, negotiated, departure, admission.exchange.take());
    active.login = ActiveLogin::new(std::mem::take(&mut admission.login), now);
    active.rate_limit = RateLimit::new(limits, now);
    active.waits_for = waits_for;
    // What it has not acknowledged comes before the effects of its next packet.
    active.fill_output(router, now);
    active
}
