"""The kinds of fault, and the seeded order in which they come."""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import Literal

Action = Literal["kill", "term", "pause", "cut", "power-off"]
# The owner and standbys are nodes. The leader and followers are the NATS servers of the log.
Role = Literal["owner", "standby", "node", "leader", "follower", "nats"]

# Seconds until service must be back. A host that loses power closes no socket, as on a cut link.
LIMITS: dict[Action, float] = {"kill": 10, "term": 2, "pause": 15, "cut": 15, "power-off": 15}


@dataclass(frozen=True)
class Kind:
    name: str
    action: Action
    roles: tuple[Role, ...]
    wipe: bool = False
    # A node that the cluster has never seen takes its place.
    replace: bool = False
    # A cut is from every NATS server, and with this from the nodes too.
    from_nodes: bool = False
    # Or it is just between the victims.
    between: bool = False
    # The traffic that a cut drops, as the victim sees it.
    drops: Literal["both", "in", "out"] = "both"

    @property
    def limit(self) -> float:
        return LIMITS[self.action]

    @property
    def touches_only_nats(self) -> bool:
        return set(self.roles) <= {"leader", "follower", "nats"}


# The first eight cover the main families, for a short run.
KINDS = [
    Kind("kill-owner-wipe", "kill", ("owner",), wipe=True),
    Kind("kill-leader-wipe", "kill", ("leader",), wipe=True),
    Kind("term-owner", "term", ("owner",)),
    Kind("pause-owner", "pause", ("owner",)),
    Kind("cut-leader-from-peers", "cut", ("leader",)),
    Kind("kill-owner-and-leader", "kill", ("owner", "leader")),
    Kind("cut-owner", "cut", ("owner",)),
    Kind("kill-standby", "kill", ("standby",)),
    Kind("pause-leader", "pause", ("leader",)),
    Kind("kill-owner", "kill", ("owner",)),
    Kind("kill-standby-wipe", "kill", ("standby",), wipe=True),
    Kind("replace-owner", "term", ("owner",), wipe=True, replace=True),
    Kind("replace-dead-node", "kill", ("node",), wipe=True, replace=True),
    Kind("kill-leader", "kill", ("leader",)),
    Kind("kill-follower", "kill", ("follower",)),
    Kind("kill-follower-wipe", "kill", ("follower",), wipe=True),
    Kind("kill-machine-wipe", "kill", ("node", "nats"), wipe=True),
    Kind("power-off-machine", "power-off", ("node", "nats")),
    Kind("pause-standby", "pause", ("standby",)),
    Kind("pause-follower", "pause", ("follower",)),
    Kind("cut-standby", "cut", ("standby",)),
    Kind("cut-owner-in", "cut", ("owner",), drops="in"),
    Kind("cut-owner-out", "cut", ("owner",), drops="out"),
    Kind("cut-follower-from-peers", "cut", ("follower",)),
    Kind("cut-leader", "cut", ("leader",), from_nodes=True),
    Kind("cut-follower", "cut", ("follower",), from_nodes=True),
    Kind("cut-one-route", "cut", ("leader", "follower"), between=True),
    Kind("cut-nats-in", "cut", ("nats",), from_nodes=True, drops="in"),
    Kind("cut-nats-out", "cut", ("nats",), from_nodes=True, drops="out"),
]


def schedule(kinds: list[Kind], random: Random) -> Iterator[Kind]:
    """Each kind once in every round: first as listed, and then shuffled."""
    yield from kinds
    while True:
        yield from random.sample(kinds, len(kinds))


def least_duration(random: Random) -> float:
    """Most faults are brief. A few outlast the timeouts of peers, or an owner's own 20 s."""
    return random.choices([1.5, 7.0, 23.0], [88, 10, 2])[0]
