"""Headless Chromium, through as much of the WebDriver protocol as the tour needs."""

import json
import os
import re
import signal
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

# Less than that of the Rust test, so that this side fails first, says why, and ends the browser.
PATIENCE = 20
ENTER, ESCAPE, DOWN = "\ue007", "\ue00c", "\ue015"

FLAGS = [
    "--headless",
    # The sandbox cannot start under root, and the only page is the one under test.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,1000",
]

# Looks again at each change to the page.
FIND = """
const [selector, text, done] = arguments;
const look = () => {
  const isWanted = (each) => each.checkVisibility() && each.textContent.includes(text);
  const found = [...document.querySelectorAll(selector)].find(isWanted);
  if (!found) return;
  observer.disconnect();
  done(found);
};
const observer = new MutationObserver(look);
observer.observe(document, { subtree: true, childList: true, attributes: true });
look();
"""


def call(url: str, body: object) -> Any:  # noqa: ANN401
    request = Request(url, json.dumps(body).encode(), {"Content-Type": "application/json"})
    try:
        with build_opener(ProxyHandler({})).open(request, timeout=PATIENCE + 5) as response:
            return json.load(response)["value"]
    except HTTPError as error:
        raise AssertionError(json.load(error)["value"]["message"]) from None


class Browser:
    def __init__(self, session: str, downloads: Path) -> None:
        self.session, self.downloads = session, downloads

    def command(self, path: str, **body: object) -> Any:  # noqa: ANN401
        return call(f"{self.session}/{path}", body)

    def evaluate(self, expression: str) -> object:
        return self.command("execute/sync", script=f"return {expression}", args=[])

    def find(self, selector: str, text: str = "") -> str:
        """Waits for a visible element that has this text in it."""
        try:
            [element] = self.command("execute/async", script=FIND, args=[selector, text]).values()
        except AssertionError as error:
            page = self.evaluate("document.body.innerText")
            words = f"no {selector} came with {text!r}: {error}\n{page}\n{self.complaints()}"
            raise AssertionError(words) from None
        return f"element/{element}"

    def click(self, selector: str, text: str = "") -> None:
        self.command(f"{self.find(selector, text)}/click")

    def fill(self, selector: str, keys: str) -> None:
        element = self.find(selector)
        self.command(f"{element}/clear")
        self.command(f"{element}/value", text=keys)

    def press(self, key: str) -> None:
        """Goes to whatever has the focus."""
        strokes = [{"type": kind, "value": key} for kind in ("keyDown", "keyUp")]
        self.command("actions", actions=[{"type": "key", "id": "keyboard", "actions": strokes}])

    def download(self, name: str) -> bytes:
        """Waits for the file, which gets its name once it is whole. WebDriver has no event for that."""
        path, deadline = self.downloads / name, monotonic() + PATIENCE
        while not (path.exists() and path.stat().st_size) and monotonic() < deadline:
            self.command("execute/async", script="requestAnimationFrame(arguments[0])", args=[])
        return path.read_bytes()

    def set_offline(self, offline: bool) -> None:
        conditions = {"offline": offline, "latency": 0, "throughput": -1}
        self.command("chromium/network_conditions", network_conditions=conditions)

    def complaints(self) -> list[str]:
        """The console's warnings and errors since the last call, policy violations among them."""
        return [entry["message"] for entry in self.command("se/log", type="browser")]


@contextmanager
def chromedriver(home: str) -> Iterator[str]:
    """Gives its URL. It picks a port that is free for IPv6, and gives up if IPv4 has that in use."""
    for _ in range(20):
        with subprocess.Popen(
            ["chromedriver", "--port=0"],
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "HOME": home, "TMPDIR": home},
            # So that the browser's processes can be ended along with it.
            start_new_session=True,
        ) as driver:
            try:
                lines: Iterable[str] = driver.stdout or []
                ports = (re.search(r"started successfully on port (\d+)", line) for line in lines)
                if port := next(filter(None, ports), None):
                    yield f"http://127.0.0.1:{port[1]}"
                    return
            finally:
                os.killpg(driver.pid, signal.SIGKILL)
    raise AssertionError("chromedriver did not start")


@contextmanager
def chromium() -> Iterator[Browser]:
    with TemporaryDirectory(ignore_cleanup_errors=True) as home, chromedriver(home) as url:
        downloads = Path(home, "saved")
        prefs = {"download.default_directory": str(downloads)}
        wanted = {
            "goog:chromeOptions": {"args": FLAGS, "prefs": prefs},
            "goog:loggingPrefs": {"browser": "WARNING"},
            "timeouts": {"script": PATIENCE * 1000, "pageLoad": PATIENCE * 1000},
        }
        session = call(f"{url}/session", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
        yield Browser(f"{url}/session/{session}", downloads)
