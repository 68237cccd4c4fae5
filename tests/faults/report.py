"""The lines and the table that a run prints."""

import logging
from collections import Counter
from dataclasses import dataclass
from statistics import median

from kinds import KINDS, Kind
from ledger import Inbox, Ledger

log = logging.getLogger(__name__)

SHOWN_OF_EACH_PROBLEM = 8


@dataclass(frozen=True)
class Outcome:
    kind: Kind
    victims: str
    # One for each partition on each node that the fault spared.
    outages: list[float]
    held: float
    healed_in: float
    closed_by_node: int
    given_up: int

    @property
    def recovery(self) -> float:
        return max(self.outages)

    @property
    def late(self) -> bool:
        return self.recovery > self.kind.limit


def say(line: str = "") -> None:
    log.info("%s", line)
    print(line, flush=True)


def print_outcome(number: int, outcome: Outcome) -> None:
    say(
        f"{number:3} {outcome.kind.name:23} {outcome.victims:13}"
        f" back in {outcome.recovery:4.1f} s (first node {min(outcome.outages):4.1f}),"
        f" held {outcome.held:4.1f}, healed in {outcome.healed_in:4.1f},"
        f" {outcome.closed_by_node:2} disconnected, {outcome.given_up:2} gave up"
        + (f"  OVER {outcome.kind.limit} s" if outcome.late else "")
    )


def print_table(outcomes: list[Outcome]) -> None:
    say()
    say(f"{'kind':23} count  median   worst  limit  over")
    for kind in KINDS:
        if times := [each.recovery for each in outcomes if each.kind == kind]:
            over = sum(time > kind.limit for time in times)
            say(
                f"{kind.name:23} {len(times):5} {median(times):5.1f} s {max(times):5.1f} s"
                f" {kind.limit:4} s {over:5}"
            )
    nats = [each for each in outcomes if each.kind.touches_only_nats]
    say()
    say(
        f"{len(nats)} faults touched only a NATS server:"
        f" nodes disconnected clients {sum(each.closed_by_node for each in nats)} times,"
        f" and clients gave up waiting {sum(each.given_up for each in nats)} times"
    )


def print_traffic(ledger: Ledger, inboxes: list[Inbox], trims: int) -> None:
    series = ledger.series.values()
    wills = sum(len(each.acknowledged) for each in series if "/will-" in each.topic)
    say(
        f"{sum(len(each.acknowledged) for each in series) - wills} messages acknowledged,"
        f" {wills} wills due, {sum(inbox.received for inbox in inboxes)} deliveries,"
        f" {sum(inbox.repeats for inbox in inboxes)} repeats; the log was trimmed {trims} times"
    )


def print_problems(problems: list[str]) -> None:
    counts: Counter[str] = Counter()
    for problem in problems:
        sort = problem.partition(":")[0]
        counts[sort] += 1
        if counts[sort] <= SHOWN_OF_EACH_PROBLEM:
            say(f"FAILED {problem}")
    for sort, count in counts.items():
        if count > SHOWN_OF_EACH_PROBLEM:
            say(f"FAILED {sort}: {count - SHOWN_OF_EACH_PROBLEM} more")
