//! From CONNECT to a session.

use std::sync::Arc;

use bytes::Bytes;
use caddis_codec::{Connect, Packet, Property, ReasonCode, Version};

use super::active::{Active, Promises};
use super::bridging::Bridging;
use super::exchange::{Exchange, Progress};
use super::pace::Pace;
use super::publish::check_client_message;
use super::standing::Standing;
use super::{Client, Line, Phase};
use crate::auth::{AuthFuture, AuthStep, Check, Handshake, Login, Outcome};
use crate::events::{CloseCause, Event, HEALTH_PROBE, Peer, Refusal, Request};
use crate::message::{BRIDGE_ID_PREFIX, Message, OwnedMessage, Time};
use crate::router::{Claim, Claimant, Farewell};
use crate::session::{Link, LinkLimits, Session, Ticket, Will};

/// A CONNECT that has passed its checks.
pub(super) struct Admission {
    pub(super) wishes: Wishes,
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
pub(super) struct Wishes {
    clean_start: bool,
    pub(super) keep_alive: u16,
    session_expiry: u32,
    receive_maximum: u16,
    alias_maximum: u16,
    problem_information: bool,
    pub(super) response_information: bool,
}

impl Wishes {
    /// Also sets the client's packet size, and gives its authentication method and data.
    fn read<'a>(connect: &'a Connect, line: &mut Line) -> (Self, Option<&'a str>, &'a [u8]) {
        let persists = connect.version != Version::V5 && !connect.clean_start;
        let mut wishes = Self {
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
                Property::SessionExpiryInterval(seconds) => wishes.session_expiry = seconds,
                Property::ReceiveMaximum(count) => wishes.receive_maximum = count,
                Property::TopicAliasMaximum(count) => wishes.alias_maximum = count,
                Property::RequestProblemInformation(flag) => wishes.problem_information = flag == 1,
                Property::RequestResponseInformation(flag) => {
                    wishes.response_information = flag == 1
                }
                Property::MaximumPacketSize(size) => {
                    line.max_packet_size = line.max_packet_size.min(size as usize)
                }
                Property::AuthenticationMethod(name) => method = Some(name),
                Property::AuthenticationData(bytes) => data = bytes,
                _ => {}
            }
        }
        (wishes, method, data)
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
                self.phase = Phase::Admitting(Box::new(admit(&mut self.line, *connect, now)?));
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
        self.line.check_failures(now)?;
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
                let mut output = std::mem::take(&mut self.line.output);
                let sent = exchange.put(
                    &self.line,
                    ReasonCode::CONTINUE_AUTHENTICATION,
                    &data,
                    &mut output,
                );
                self.line.output = output;
                sent
            }
            Progress::Accepted(data, mut login) => {
                login.hold_to(self.line.certified_user())?;
                (admission.auth_data, admission.login) = (data, login);
                self.go_on_admitting(now).map(drop)
            }
        }
    }

    /// Claims the session once the client is authenticated. True while its input must wait.
    pub(super) fn go_on_admitting(&mut self, now: Time) -> Result<bool, CloseCause> {
        let (Phase::Admitting(admission), Some(client_id)) =
            (&mut self.phase, &self.line.client_id)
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
        self.line.honours(&admission.login)?;
        self.line.check_welcome(admission.login.identity.name(), now)?;
        // It could not be answered, and each try would leave more to save.
        let is_saved = admission.wishes.session_expiry > 0 || admission.will.is_some();
        if is_saved
            && self.line.router().cx.journal.as_ref().is_some_and(|journal| journal.is_failing())
        {
            return Err(CloseCause::CannotSave);
        }
        // A CONNACK that cannot be sent must not cost an earlier connection its session.
        self.line.put_connack(admission, false, &mut Default::default())?;
        check_will_rights(&self.line, client_id, admission)?;
        let place = self.line.take_place()?;
        let claimant = Claimant {
            client_id,
            identity: &admission.login.identity,
            clean_start: admission.wishes.clean_start,
            respects_owner: self.line.services.access.policy().protects_sessions,
        };
        match self.line.router().claim(claimant, &self.line.waker, now)? {
            Claim::Wait(ticket) => {
                admission.ticket = Some(ticket);
                Ok(true)
            }
            Claim::Granted { session, resumed } => {
                (self.line.handshake, self.line.place) = (None, Some(place));
                self.phase =
                    Phase::Active(accept(&mut self.line, admission, session, resumed, now));
                Ok(false)
            }
        }
    }
}

fn admit(line: &mut Line, mut connect: Connect, now: Time) -> Result<Admission, CloseCause> {
    let services = line.services.clone();
    line.bridging = Bridging::of(&connect);
    let will = connect.will.take();
    line.version = Some(connect.version);
    line.client_id = Some(connect.client_id.as_str().into());
    let (wishes, method, auth_data) = Wishes::read(&connect, line);

    if method == Some(HEALTH_PROBE) {
        return Err(CloseCause::HealthProbe);
    }
    line.handshake.as_deref().map_or(Ok(()), Handshake::check)?;
    line.check_welcome(None, now)?;
    if connect.client_id.starts_with(BRIDGE_ID_PREFIX) && line.peer != Peer::InProcess {
        return Err(CloseCause::ReservedClientId);
    }
    let assigned_id = connect.client_id.is_empty();
    if assigned_id {
        match connect.version {
            Version::V3_1 => return Err(CloseCause::EmptyClientId("MQTT 3.1")),
            Version::V3_1_1 if !connect.clean_start => {
                return Err(CloseCause::EmptyClientId("a persistent 3.1.1 session [MQTT-3.1.3-8]"));
            }
            _ => line.client_id = Some(services.router.assign_client_id().into()),
        }
    }
    services.access.check_connect(line.client_id())?;
    let check = match method {
        None => line.check_login(&connect, now)?,
        Some(_) => line.check_failures(now).map(|()| Check::Done(Login::default()))?,
    };
    let (login, checking) = match check {
        Check::Done(login) => (login, None),
        Check::Pending(work) => (Login::default(), Some(work)),
    };
    let will = will.map(|will| checked_will(line, will)).transpose()?;
    let exchange = method
        .map(|name| Exchange::open(line, name, connect.username.clone(), auth_data))
        .transpose()?;
    Ok(Admission {
        wishes,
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
/// refused, so it gets in, as with Mosquitto, and so does a bridge. Either way the rules are asked again when the will is due.
fn check_will_rights(
    line: &Line,
    client_id: &Arc<str>,
    admission: &Admission,
) -> Result<(), Refusal> {
    let Some(topic) = admission.will.as_ref().map(|will| &will.message.as_given().topic) else {
        return Ok(());
    };
    let rights = line
        .services
        .access
        .policy()
        .rules
        .as_ref()
        .and_then(|rules| rules.rights(&admission.login.identity, client_id));
    match rights.and_then(|rights| rights.check_write(topic).err()).map(Refusal::WillDenied) {
        Some(cause) if line.is_v5() && !line.owns_state_topic(topic) => return Err(cause),
        Some(cause) => line.report(&Event::Refused {
            client_id,
            peer: line.peer,
            request: Request::Publish,
            topic,
            cause,
        }),
        None => {}
    }
    Ok(())
}

/// A will that could never be published is refused now, while the client can still be told.
fn checked_will(line: &Line, will: caddis_codec::Will) -> Result<Arc<Will>, Refusal> {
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
    let (router, view) = (line.router(), message.at(Time::START));
    router.check_message(&view)?;
    check_client_message(&view, claims_utf8, |topic| line.owns_state_topic(topic))?;
    if view.size() > router.cx.budget.free_with_reserve() {
        return Err(Refusal::MemoryBudget);
    }
    Ok(Arc::new(Will::new(message, delay, &router.cx.budget)))
}

fn accept(
    line: &mut Line,
    admission: &mut Admission,
    session: Arc<Session>,
    resumed: bool,
    now: Time,
) -> Active {
    let mut output = std::mem::take(&mut line.output);
    // The same packet, but for one bit, has been found to fit.
    let _ = line.put_connack(admission, resumed, &mut output);
    line.heard_at = Some(now);

    let (wishes, version, router) = (admission.wishes, line.version(), line.router());
    let limits = &router.cx.config.limits;
    let link_limits = LinkLimits {
        version,
        window: wishes.receive_maximum.min(limits.max_inflight),
        max_packet_size: line.max_packet_size,
        max_aliases: wishes.alias_maximum.min(limits.max_topic_aliases),
    };
    let farewell = Farewell { will: admission.will.take(), session_expiry: wishes.session_expiry };
    router.attach(&session, Link::new(link_limits, output, line.waker.clone()), &farewell, now);
    line.report(&Event::Connected {
        client_id: &session.client_id,
        peer: line.peer,
        version,
        resumed,
        user: admission.login.identity.name(),
    });

    let promises = Promises {
        keep_alive: line.imposed_keep_alive(wishes.keep_alive).unwrap_or(wishes.keep_alive),
        problem_information: wishes.problem_information,
    };
    let mut active = Active::new(session, promises, farewell, admission.exchange.take());
    active.standing = Standing::new(std::mem::take(&mut admission.login), now);
    active.pace = Pace::new(limits, now).filter(|_| line.peer != Peer::InProcess);
    active
}
