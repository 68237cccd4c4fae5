use std::sync::Arc;

use caddis_codec::Auth;

use super::packets::*;
use crate::auth::{AuthFuture, AuthMethod, AuthRequest, AuthStep};

const METHOD: Property<'static> = Property::AuthenticationMethod("ECHO");

/// Challenges the client to repeat its id. A client that opens with "hang" is never answered.
struct Echo;

impl AuthMethod for Echo {
    fn name(&self) -> &str {
        "ECHO"
    }

    fn start(&self, request: AuthRequest) -> AuthFuture {
        if request.data == "hang" {
            return Box::pin(std::future::pending());
        }
        let verdict = if request.is_reauthentication { "again" } else { "welcome" };
        Box::pin(std::future::ready(AuthStep::challenge("who?", move |answer| async move {
            if answer == request.client_id {
                AuthStep::accept_with(verdict).with_user("echoer")
            } else {
                AuthStep::refuse("a secret reason")
            }
        })))
    }
}

fn world(settings: &str) -> World {
    World::with_methods(settings, vec![Arc::new(Echo)])
}

fn auth(reason: ReasonCode, data: &str) -> Packet {
    Packet::Auth(Auth {
        reason,
        properties: properties([METHOD, Property::AuthenticationData(data.as_bytes())]),
    })
}

fn step(data: &str) -> Packet {
    auth(ReasonCode::CONTINUE_AUTHENTICATION, data)
}

fn challenged(world: &World) -> Device {
    let device = world.open(Version::V5);
    device.send(Packet::Connect(Box::new(connect("a", [METHOD]))));
    assert_eq!(device.next(), step("who?"));
    device
}

fn accepted(world: &World) -> Device {
    let device = challenged(world);
    device.send(step("a"));
    let Packet::ConnAck(connack) = device.next() else { panic!("expected CONNACK") };
    assert_eq!(list(&connack.properties)[..2], [METHOD, Property::AuthenticationData(b"welcome")]);
    device
}

#[test]
fn failed_exchange_is_refused_without_its_reason_and_takes_no_session_over() {
    let world = world("");
    let (owner, intruder) = (accepted(&world), challenged(&world));
    intruder.send(step("guess"));
    let Packet::ConnAck(connack) = intruder.next() else { panic!("expected CONNACK") };
    assert_eq!(connack.reason, ReasonCode::NOT_AUTHORIZED);
    assert_eq!(list(&connack.properties), [Property::ReasonString("authentication failed")]);
    assert!(intruder.is_closed() && !owner.is_closed());
}

#[test]
fn user_that_the_method_names_is_the_sessions() {
    let world = world("");
    let _device = accepted(&world);
    let facts = world.router().session_facts("a", world.now()).unwrap();
    assert_eq!(facts.identity.name(), Some("echoer"));
}

#[test]
fn traffic_flows_during_reauthentication() {
    let device = accepted(&world(""));
    device.subscribe("t", Q0);
    device.send(auth(ReasonCode::REAUTHENTICATE, ""));
    assert_eq!(device.next(), step("who?"));
    device.publish(message("t", "meanwhile", Q0));
    assert_eq!(device.payloads(), ["meanwhile"]);
    device.send(step("a"));
    assert_eq!(device.next(), auth(ReasonCode::SUCCESS, "again"));
}

#[test]
fn failed_reauthentication_disconnects() {
    let device = accepted(&world(""));
    device.send_all([auth(ReasonCode::REAUTHENTICATE, ""), step("guess")]);
    assert_eq!(device.next(), step("who?"));
    device.expect_disconnect(ReasonCode::NOT_AUTHORIZED);
}

#[test]
fn packets_that_break_the_exchange_are_protocol_errors() {
    let other_method = Packet::Auth(Auth {
        reason: ReasonCode::CONTINUE_AUTHENTICATION,
        properties: properties([Property::AuthenticationMethod("OTHER")]),
    });
    for packet in [
        Packet::PingReq,
        other_method,
        auth(ReasonCode::REAUTHENTICATE, "a"),
        auth(ReasonCode::SUCCESS, "a"),
    ] {
        let device = challenged(&world(""));
        device.send(packet);
        assert!(
            matches!(device.next(), Packet::ConnAck(ack) if ack.reason == ReasonCode::PROTOCOL_ERROR)
        );
    }
    let device = accepted(&world(""));
    device.send(step("a"));
    device.expect_disconnect(ReasonCode::PROTOCOL_ERROR);
}

#[test]
fn unknown_method_gets_0x8c() {
    for world in [world(""), World::new()] {
        let (_, connack) =
            world.try_connect(connect("a", [Property::AuthenticationMethod("OTHER")]));
        assert_eq!(connack.reason, ReasonCode::BAD_AUTHENTICATION_METHOD);
    }
}

#[test]
fn anonymous_clients_need_the_setting_once_a_method_is_offered() {
    for (settings, reason) in
        [("", ReasonCode::NOT_AUTHORIZED), ("[auth]\nallow_anonymous = true", ReasonCode::SUCCESS)]
    {
        for version in [Version::V3_1_1, Version::V5] {
            assert_eq!(world(settings).try_connect(Connect::new(version, "a")).1.reason, reason);
        }
    }
}

#[test]
fn method_that_never_answers_meets_the_connect_timeout() {
    let world = world("");
    let device = world.open(Version::V5);
    device.send(Packet::Connect(Box::new(connect(
        "a",
        [METHOD, Property::AuthenticationData(b"hang")],
    ))));
    world.pass_seconds(10);
    assert!(matches!(device.next(), Packet::ConnAck(ack) if ack.reason.is_failure()));
}
