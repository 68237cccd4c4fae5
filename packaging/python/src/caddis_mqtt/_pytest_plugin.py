"""The `mqtt_broker` fixture. pytest loads this module by itself."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

from ._broker import TestBroker, running_brokers

if TYPE_CHECKING:
    from pluggy import Result


def pytest_configure(config: pytest.Config) -> None:
    options = "tls, mutual_tls, websocket, users, config"
    config.addinivalue_line("markers", f"mqtt_broker({options}): set up the mqtt_broker fixture")


@pytest.fixture
def mqtt_broker(request: pytest.FixtureRequest) -> Iterator[TestBroker]:
    """An MQTT broker for this test alone. @pytest.mark.mqtt_broker(tls=True) sets it up."""
    options: dict[str, Any] = {}
    # The nearest marker comes first, and wins.
    for marker in reversed(list(request.node.iter_markers("mqtt_broker"))):
        if marker.args:
            raise TypeError("the mqtt_broker marker takes only keywords, such as tls=True")
        options.update(marker.kwargs)
    with TestBroker(**options) as broker:
        yield broker


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport() -> Generator[None, Result[pytest.TestReport], None]:
    report = (yield).get_result()
    if report.failed:
        for broker in running_brokers():
            report.sections.append((f"MQTT conversation on {broker.url}", broker._report()))
