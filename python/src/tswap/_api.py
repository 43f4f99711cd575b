"""The daemon's control API."""

from __future__ import annotations

import http.client
import json
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ._errors import Error, NoDaemon, from_node

_LOST = "lost the daemon; start it and call again"
# A call may be silent for hours, so the daemon is pinged meanwhile. It is given up for
# frozen when it has left this many pings in a row unanswered for this many seconds each.
_MISSED_PINGS = 3
_PING_SECONDS = 10.0


class Answer:
    """The lines of one call's answer."""

    def __init__(self, response: http.client.HTTPResponse) -> None:
        self._response = response
        self.result: Any = None

    def notes(self) -> Iterator[dict[str, Any]]:
        """Yield each note, then set the result or raise the error."""
        while True:
            try:
                text = self._response.readline()
            except (OSError, http.client.HTTPException) as e:
                raise NoDaemon(_LOST) from e
            if not text.endswith(b"\n"):
                raise NoDaemon(_LOST)
            if not text.startswith(b"{"):
                raise Error(f"the daemon answered {self._response.status}; it may be older than this client")
            line = json.loads(text)
            if "error" in line:
                raise from_node(line["error"]["code"], line["error"]["message"])
            if "result" in line:
                self.result = line["result"]
                return
            yield line["note"]

    def fill(self, buffer: memoryview) -> None:
        """Read the bytes that follow a note."""
        while len(buffer) > 0:
            try:
                n = self._response.readinto(buffer)
            except (OSError, http.client.HTTPException) as e:
                raise NoDaemon(_LOST) from e
            if n == 0:
                raise NoDaemon(_LOST)
            buffer = buffer[n:]


class _Watchdog(threading.Thread):
    """Breaks a call's socket if the daemon stops answering."""

    def __init__(self, address: str, headers: dict[str, str], call: socket.socket) -> None:
        super().__init__(daemon=True)
        self._address = address
        self._headers = headers
        self._call = call
        self.done = threading.Event()
        self.fired = False

    def run(self) -> None:
        missed = 0
        while missed < _MISSED_PINGS:
            if self.done.wait(_PING_SECONDS / 10):
                return
            missed = missed + 1 if self._misses_ping() else 0
        self.fired = True
        with suppress(OSError):
            self._call.shutdown(socket.SHUT_RDWR)

    def _misses_ping(self) -> bool:
        connection = http.client.HTTPConnection(self._address, timeout=_PING_SECONDS)
        try:
            connection.request("POST", "/api/v1/id", "{}", self._headers)
            connection.getresponse().close()
        except (OSError, http.client.HTTPException) as e:
            return isinstance(e, TimeoutError)
        finally:
            connection.close()
        return False


@contextmanager
def call(repo: Path | None, route: str, request: dict[str, Any]) -> Iterator[Answer]:
    """Call the daemon on a repo. Leaving the block cancels what is left of the call."""
    repo = repo or Path(os.environ.get("TSWAP_REPO") or Path.home() / ".tswap")
    absent = f"no daemon is running on {repo}; start one with `tswap daemon`"
    if (repo / "datastore_spec").exists() and not (repo / "store").exists():
        raise NoDaemon(f"{repo} is a kubo repo; name the repo of a `tswap daemon`")
    try:
        url = urlsplit((repo / "api").read_text().strip())
        token = (repo / "api.token").read_text().strip()
    except FileNotFoundError as e:
        raise NoDaemon(absent) from e
    body = json.dumps({key: value for key, value in request.items() if value is not None})
    # http.client knows no proxies, so the token cannot leave the machine.
    connection = http.client.HTTPConnection(url.netloc)
    headers = {"Authorization": "Bearer " + token}
    try:
        connection.connect()
    except OSError as e:
        raise NoDaemon(absent) from e
    watchdog = _Watchdog(url.netloc, headers, connection.sock)
    watchdog.start()
    try:
        try:
            connection.request("POST", "/api/v1/" + route, body, headers)
            response = connection.getresponse()
        except (OSError, http.client.HTTPException) as e:
            raise NoDaemon(absent) from e
        with response:
            yield Answer(response)
    except NoDaemon as e:
        if watchdog.fired:
            raise NoDaemon(f"the daemon on {repo} has stopped answering; resume or restart it") from e
        raise
    finally:
        watchdog.done.set()
        connection.close()
