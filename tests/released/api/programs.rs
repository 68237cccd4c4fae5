//! Programs such as a user of each library would write.

use bytes::BytesMut;
use caddis_broker::{AuthFuture, AuthMethod, AuthRequest, AuthStep, Config, Message, StartError};
use caddis_codec::{Auth, Codec, Properties, explain, topic};
use caddis_testkit::{Direction, Fault, State, TestBroker};
use tokio_util::codec::{Decoder, Encoder};

use crate::support::*;

/// Has just the methods that the trait asked for.
pub(super) struct Riddle;

impl AuthMethod for Riddle {
    fn name(&self) -> &str {
        "RIDDLE"
    }

    fn start(&self, request: AuthRequest) -> AuthFuture {
        Box::pin(async move {
            AuthStep::challenge("who?", move |answer| async move {
                if answer == request.client_id {
                    AuthStep::accept_with("welcome").with_user("ada")
                } else {
                    AuthStep::refuse("that is not the answer")
                }
            })
        })
    }
}

#[test]
fn codec_encodes_decodes_and_explains() {
    let sent = Packet::Publish(Publish::new("greenhouse/air", "21.5"));
    let (mut codec, mut bytes) = (Codec::new(V5).with_max_packet_size(100), BytesMut::new());
    codec.encode(&sent, &mut bytes).unwrap();

    assert_eq!(explain(&bytes, codec.version()).packet.as_ref(), Ok(&sent));
    assert_eq!(codec.decode(&mut bytes).unwrap(), Some(sent));
    assert_eq!(topic::split_shared("$share/crew/a/+"), Some(("crew", "a/+")));
    assert!(topic::matches("a/+", "a/b") && topic::validate_name("a/+").is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn embedded_broker_authenticates_and_delivers() {
    let mut config = Config::from_toml("queue.when_full = 'refuse'").unwrap();
    config.listeners = vec![LOOPBACK.parse().unwrap()];
    let builder = caddis_broker::Broker::builder(config.clone()).auth_method(Riddle);
    builder.check().await.unwrap();
    let broker = builder.start().await.unwrap();
    let mut readings = broker.subscribe("greenhouse/#").await.unwrap();

    let method = Property::AuthenticationMethod("RIDDLE");
    let mut client = Client::open(broker.addresses()[0], V5);
    client.send(connect(V5, "probe").with(method));
    assert!(matches!(client.next(), Packet::Auth(_)));
    let properties = Properties::encode([method, Property::AuthenticationData(b"probe")]).unwrap();
    client.send(Packet::Auth(Auth { reason: ReasonCode::CONTINUE_AUTHENTICATION, properties }));
    client.expect_accepted();
    assert_has(&client.connack.properties, Property::AuthenticationData(b"welcome"));
    client.publish(message("greenhouse/air", "21.5"));
    assert_eq!(readings.recv().await, Some(Message::new("greenhouse/air", "21.5")));

    let reading = Message::new("greenhouse/soil", "9").with_qos(QOS_1);
    broker.publish(reading.clone()).await.unwrap();
    assert_eq!(readings.recv().await, Some(reading));
    assert!(broker.publish(Message::new("#", "")).await.unwrap_err().reason_code().is_failure());

    broker.reload(config.clone()).await.unwrap();
    drop(client);
    broker.shutdown().await;
    assert_eq!(readings.recv().await, None);
    config.limits.max_inflight = 0;
    assert!(matches!(caddis_broker::Broker::start(config).await, Err(StartError::Config(_))));
}

#[test]
fn test_broker_records_waits_and_injects() {
    let broker = TestBroker::builder().recording_limit(MIB).start_blocking().unwrap();
    let hello = || {
        let mut client = Client::open(broker.address(), V5);
        client.send(connect(V5, "pump").persistent());
        client
    };
    let fault = broker.inject(Fault::refuse_connect(ReasonCode::SERVER_BUSY).times(1)).unwrap();
    hello().expect_refused(ReasonCode::SERVER_BUSY);
    assert_eq!(fault.fired(), 1);

    let mut pump = hello();
    pump.expect_accepted();
    pump.publish(message("pump/state", "on").qos(QOS_1));
    let seen = broker.wait_for_message("pump/#").client("pump").timeout(PATIENCE).block().unwrap();
    assert_eq!(seen.payload, "on");
    let ack = broker.wait_for_packet(caddis_codec::PacketType::PubAck, Direction::ToClient);
    assert_eq!(ack.topic("pump/state").block().unwrap().client_id, "pump");
    pump.disconnect();

    broker.restart(State::Kept).unwrap();
    let mut pump = hello();
    pump.expect_accepted();
    assert!(pump.connack.session_present);
}
