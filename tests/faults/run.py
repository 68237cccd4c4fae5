"""Injects faults into three Caddis nodes and three NATS servers, and checks that nothing is lost.

Needs root, ip, nft and nats-server. The hosts are network namespaces with no route out.
"""

import asyncio
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from campaign import Campaign
from network import Network
from options import Options, parse_options

# Set only for the second run of this file, which is inside the bridge's namespace.
WORK_DIR = "FAULTS_WORK_DIR"


def outside(options: Options) -> int:
    """Owns the namespaces and files, so that they are removed however the inner process ends."""
    if os.geteuid() != 0:
        sys.exit("network namespaces need root")
    for tool in ("ip", "nft", "nats-server"):
        if not shutil.which(tool):
            sys.exit(f"{tool} is not on the PATH")
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))

    with TemporaryDirectory(prefix="caddis-faults-") as work:
        # A build may replace the binary during the run.
        shutil.copy(options.caddis, Path(work, "caddis"))
        network = Network(Path(work).name)
        try:
            network.create()
            command = network.on_bridge([sys.executable, __file__, *sys.argv[1:]])
            inner = subprocess.Popen(
                command, env=os.environ | {WORK_DIR: work}, start_new_session=True
            )
            return inner.wait()
        finally:
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                signal.signal(number, signal.SIG_IGN)
            network.destroy()


def inside(options: Options, work: Path) -> int:
    logs = options.keep_logs or work / "logs"
    logs.mkdir(parents=True, exist_ok=True)
    # UTC, as in the logs of the servers.
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        filename=logs / "harness.log",
        filemode="w",
        format="%(asctime)s %(message)s",
        level=logging.INFO,
    )
    return 0 if asyncio.run(Campaign(options, Network(work.name), work, logs).run()) else 1


if __name__ == "__main__":
    directory = os.environ.get(WORK_DIR)
    sys.exit(inside(parse_options(), Path(directory)) if directory else outside(parse_options()))
