//! A client that loses a PUBACK sends its message again.
#![cfg(test)]

use caddis_testkit::{Direction, Fault, Packet, PacketType, TestBroker};
use rumqttc::{AsyncClient, MqttOptions, QoS};

#[tokio::test]
async fn message_is_resent_after_a_lost_puback() -> Result<(), Box<dyn std::error::Error>> {
    let broker = TestBroker::start().await;
    // MQTT resends only on a new connection, so the connection is lost along with the PUBACK.
    broker.inject(Fault::cut_before(PacketType::PubAck, Direction::ToClient).topic("orders"))?;

    let mut options = MqttOptions::new("till", broker.host(), broker.port());
    options.set_clean_session(false);
    let (client, mut events) = AsyncClient::new(options, 10);
    tokio::spawn(async move {
        loop {
            // After an error, the next poll reconnects.
            let _ = events.poll().await;
        }
    });
    client.publish("orders", QoS::AtLeastOnce, false, "one coffee").await?;

    let publishes = || broker.wait_for_packet(PacketType::Publish, Direction::ToBroker);
    let (first, second) = (publishes().await?, publishes().count(2).await?);
    assert!(second.connection > first.connection);
    assert_eq!(second.packet.packet_id(), first.packet.packet_id());
    assert!(matches!(second.packet, Packet::Publish(resent) if resent.payload == "one coffee"));

    let puback = broker.wait_for_packet(PacketType::PubAck, Direction::ToClient).count(2).await?;
    assert_eq!(puback.fault, None);
    Ok(())
}
