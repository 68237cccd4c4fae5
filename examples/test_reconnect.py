"""A client that is cut off reconnects and subscribes again. Run: pytest"""

from collections.abc import Iterator

import pytest
from caddis_mqtt import Fault, TestBroker
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


@pytest.fixture
def pump(mqtt_broker: TestBroker) -> Iterator[None]:
    """It stands for the code under test, and answers each order."""
    client = Client(CallbackAPIVersion.VERSION2, client_id="pump")
    client.on_connect = lambda client, *_: client.subscribe("pump/orders", qos=1)
    client.on_message = lambda client, *_: client.publish("pump/state", '{"running": true}')
    client.connect(mqtt_broker.host, mqtt_broker.port)
    client.loop_start()
    yield
    client.disconnect()
    client.loop_stop()


def test_orders_arrive_after_a_reconnect(mqtt_broker: TestBroker, pump: None) -> None:
    mqtt_broker.wait_for_subscription("pump/orders")

    mqtt_broker.inject(Fault.cut().client("pump"))

    mqtt_broker.wait_for_subscription("pump/orders", count=2)
    mqtt_broker.publish("pump/orders", "start", qos=1)
    mqtt_broker.wait_for_message("pump/state", json={"running": True})
    mqtt_broker.expect_no_message("pump/errors")
