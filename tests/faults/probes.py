"""Fresh clients that find out whether a node serves, and what it has retained."""

import asyncio
from contextlib import suppress
from itertools import count
from time import monotonic

import packets
from connection import Closed, connect
from ledger import Ledger
from network import Host
from packets import V5, Type

INTERVAL = 0.2
# Longer than a node holds a client while there is no owner.
PATIENCE = 12

serial_numbers = count(1)


# Its number, and how many there are.
Partition = tuple[int, int]


def lasting_hash(text: str) -> int:
    """As docs/store-format.md gives it."""
    value = 0xCBF29CE484222325
    for byte in text.encode():
        value = (value ^ byte) * 0x100000001B3 % 2**64
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
    return value ^ value >> 31


async def publish_once(
    node: Host, ledger: Ledger, partition: Partition, served: asyncio.Event
) -> None:
    ids = (f"probe-{number}" for number in serial_numbers)
    client_id = next(each for each in ids if lasting_hash(each) % partition[1] == partition[0])
    with suppress(Closed):
        async with connect(node, client_id, PATIENCE) as connection:
            # The subscribers are owed this message like any other.
            series = ledger.add_series(f"load/{client_id}", 1)
            connection.send(packets.publish(V5, 1, series.message(1)))
            answer = await connection.receive()
            if answer.type == Type.PUBACK and not answer.refused:
                series.acknowledged.add(1)
                served.set()
            connection.send(packets.frame(Type.DISCONNECT))


async def until_served(node: Host, ledger: Ledger, partition: Partition) -> None:
    """Attempts overlap, so that one that is stuck does not add to the time."""
    served = asyncio.Event()
    async with asyncio.TaskGroup() as tasks:
        attempts = []
        while not served.is_set():
            attempts.append(tasks.create_task(publish_once(node, ledger, partition, served)))
            with suppress(TimeoutError):
                async with asyncio.timeout(2 * INTERVAL):
                    await served.wait()
        for attempt in attempts:
            attempt.cancel()


async def longest_outage(
    node: Host, ledger: Ledger, partition: Partition, start: float, duration: float
) -> float:
    """The longest time with no PUBACK, since one may slip through before a fault takes effect.

    It is never less than INTERVAL. Returns once the node serves and `duration` has passed.
    """
    longest, last = 0.0, start
    while True:
        await until_served(node, ledger, partition)
        now = monotonic()
        longest, last = max(longest, now - last), now
        if now >= start + duration:
            return longest
        await asyncio.sleep(INTERVAL)


async def check_retained(node: Host, ledger: Ledger) -> None:
    """Raises Closed if the node does not let the client subscribe.

    With partitions, the last value may follow an older one, since it is still between partitions.
    """
    floors = {
        topic: max(series.acknowledged)
        for topic, series in ledger.series.items()
        if series.retain and series.acknowledged
    }
    async with connect(node, f"reader-{next(serial_numbers)}", PATIENCE) as connection:
        connection.send(packets.subscribe(V5, "load/retained/#"))
        with suppress(TimeoutError):
            async with asyncio.timeout(2 * PATIENCE):
                while floors:
                    packet = await connection.receive()
                    if packet.type != Type.PUBLISH:
                        continue
                    _, message = packets.parse_publish(V5, packet)
                    floor, number = floors.pop(message.topic, 0), ledger.number_of(message)
                    if number is not None and number < floor and ledger.is_partitioned:
                        floors[message.topic] = floor
                    elif number is not None and number < floor:
                        ledger.problem(f"stale retained: {message.topic} is {number}, not {floor}")
        connection.send(packets.frame(Type.DISCONNECT))
    for topic in floors:
        ledger.problem(f"retained message lost: {topic} on {node.name}")
