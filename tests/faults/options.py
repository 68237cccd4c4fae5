"""The command line."""

import random
from argparse import ArgumentParser, ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

from kinds import KINDS, Kind


@dataclass(frozen=True)
class Options:
    caddis: Path
    faults: int
    partitions: int
    seed: int
    kinds: list[Kind]
    keep_logs: Path | None
    lenient_times: bool


def parse_kinds(text: str) -> list[Kind]:
    known = {kind.name: kind for kind in KINDS}
    try:
        return [known[name] for name in text.split(",")]
    except KeyError as error:
        raise ArgumentTypeError(f"{error} is not one of {', '.join(known)}") from None


def parse_options() -> Options:
    parser = ArgumentParser(
        description="Injects faults into a cluster under load, and checks that nothing is lost.",
        epilog="kinds: " + ", ".join(kind.name for kind in KINDS),
    )
    add = parser.add_argument
    add("--caddis", type=Path, default="target/debug/caddis", metavar="PATH", help="the binary")
    add("--faults", type=int, default=8, metavar="N", help="how many to inject (default: 8)")
    add("--partitions", type=int, default=1, metavar="N", help="faults aim at the first of them")
    add("--seed", type=int, default=random.randrange(10**6), help="repeats a series of faults")
    add("--kinds", type=parse_kinds, default=KINDS, metavar="A,B", help="only these kinds")
    add("--keep-logs", type=Path, metavar="DIR", help="writes the logs here, and keeps them")
    add("--lenient-times", action="store_true", help="fails only at three times a time limit")
    options = Options(**vars(parser.parse_args()))
    if not options.caddis.is_file():
        parser.error(f"there is no binary at {options.caddis}")
    return options
