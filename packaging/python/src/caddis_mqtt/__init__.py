"""A real MQTT broker for your tests, with waits, faults and a clock to move."""

from ._broker import TestBroker
from ._errors import BrokerError, WaitError
from ._faults import Fault, FaultHandle
from ._records import ClientCertificate, Connection, Disconnection, Message, Packet, Subscription

__all__ = [
    "BrokerError",
    "ClientCertificate",
    "Connection",
    "Disconnection",
    "Fault",
    "FaultHandle",
    "Message",
    "Packet",
    "Subscription",
    "TestBroker",
    "WaitError",
]
