from collections.abc import Callable, Iterator

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from caddis_mqtt import TestBroker

pytest_plugins = ["pytester"]


@pytest.fixture
def connect(mqtt_broker: TestBroker) -> Iterator[Callable[..., Client]]:
    """Makes running 5.0 clients. `prepare` is given each before it connects."""
    clients: list[Client] = []

    def make(client_id: str, prepare: Callable[[Client], object] = id) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2,
            client_id=client_id,
            protocol=MQTTProtocolVersion.MQTTv5,
            transport="websockets" if mqtt_broker.url.startswith("ws") else "tcp",
            reconnect_on_failure=False,
        )
        prepare(client)
        client.connect(mqtt_broker.host, mqtt_broker.port)
        client.loop_start()
        clients.append(client)
        return client

    yield make
    for client in clients:
        client.disconnect()
        client.loop_stop()
