"""The `caddis test` process."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import IO

from ._errors import BrokerError

START_TIMEOUT = 30
STOP_TIMEOUT = 10
READY = "caddis ready "


@cache
def find_binary() -> str:
    """The one that was installed with this module, wherever the PATH leads."""
    try:
        files = metadata.files("caddis-mqtt") or []
    except metadata.PackageNotFoundError:
        files = []
    own = [Path(file.locate()) for file in files if file.name in ("caddis", "caddis.exe")]
    # `pip install --target` moves it, and does not record where to.
    beside = Path(__file__).parent.parent / "bin"
    found = next((str(path.resolve()) for path in own if path.is_file()), None)
    found = found or shutil.which("caddis", path=beside) or shutil.which("caddis")
    if found is None:
        raise BrokerError("the caddis command is missing; install the caddis-mqtt wheel again")
    return found


def _end(child: subprocess.Popen[bytes], log: IO[bytes], owner: int) -> None:
    # A fork of the test run must leave the broker alone when it exits.
    if os.getpid() == owner:
        with child, log:
            child.kill()


class Process:
    """It ends with this object or this program, even if the program is killed."""

    def __init__(self, arguments: Sequence[str], variables: Mapping[str, str]) -> None:
        inherited = {
            name: text for name, text in os.environ.items() if not name.startswith("CADDIS_")
        }
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._child = subprocess.Popen(
            [find_binary(), "test", "--exit-with-parent", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={**inherited, **variables},
            # Ctrl-C is for the test run, whose teardown or debugger still needs the broker.
            start_new_session=True,
        )
        self._finalizer = weakref.finalize(self, _end, self._child, self._log, os.getpid())
        self.urls = self._await_urls()

    def _await_urls(self) -> list[str]:
        timer = threading.Timer(START_TIMEOUT, self._child.kill)
        timer.start()
        try:
            line = self._child.stdout.readline().decode() if self._child.stdout else ""
        finally:
            timer.cancel()
        if line.startswith(READY):
            return line.removeprefix(READY).split()
        status = self._child.wait()
        self._log.seek(0)
        words = self._log.read().decode(errors="replace").strip() or f"it exited with {status}"
        self.kill()
        raise BrokerError(f"the broker did not start: {words}")

    def stop(self) -> None:
        self._child.terminate()
        try:
            self._child.wait(STOP_TIMEOUT)
        finally:
            self.kill()

    def kill(self) -> None:
        self._finalizer()
