"""Requests to the broker's HTTP API. No proxy setting applies to them."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from datetime import timedelta
from http.client import HTTPConnection, HTTPException
from typing import Any, Union
from urllib.parse import quote, urlencode

from ._errors import BrokerError, WaitError

TIMEOUT = 30

Json = dict[str, Any]
Span = Union[float, timedelta]


def milliseconds(span: Span) -> int:
    seconds = span.total_seconds() if isinstance(span, timedelta) else span
    if not isinstance(seconds, (int, float)) or not 0 <= seconds < float("inf"):
        raise ValueError(f"a time must be 0 or more seconds, not {span!r}")
    return round(seconds * 1000)


def to_base64(data: str | bytes) -> str:
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def _given(fields: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


class Api:
    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port

    def get(self, route: str, **query: object) -> Json:
        return self.send("GET", f"{route}?{urlencode(_given(query), quote_via=quote)}")

    def send(
        self, method: str, route: str, body: Mapping[str, object] | None = None, *, wait: float = 0
    ) -> Json:
        __tracebackhide__ = True
        status, text = self.exchange(method, route, body, wait=wait)
        answer: Json = json.loads(text) if text else {}
        if "happened" in answer:
            lines = "".join(f"\n  {line}" for line in answer["happened"])
            rest = f"this is what happened:{lines}" if lines else "nothing has happened"
            raise WaitError(f"{answer['error']}; {rest}")
        if status >= 400:
            raise BrokerError(answer["error"])
        return answer

    def exchange(
        self, method: str, route: str, body: Mapping[str, object] | None = None, *, wait: float = 0
    ) -> tuple[int, bytes]:
        """`wait` is how many seconds the broker may rightly take."""
        # A connection for each request lets any thread make one.
        connection = HTTPConnection(self.host, self.port, timeout=TIMEOUT + wait)
        content = None if body is None else json.dumps(_given(body), allow_nan=False).encode()
        try:
            connection.request(method, f"/api/v1/{route}", content)
            response = connection.getresponse()
            return response.status, response.read()
        except (OSError, HTTPException) as error:
            raise BrokerError(f"the broker has stopped, or does not answer: {error}") from None
        finally:
            connection.close()
