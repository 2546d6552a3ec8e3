"""An HTTP endpoint that takes JSON: its key, its connection and its retries."""

from __future__ import annotations

import os
import ssl
import time
from dataclasses import dataclass
from datetime import timezone
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from ._native import BimetricError

if TYPE_CHECKING:
    import httpx

LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
LONGEST_PAUSE_SECONDS = 60.0
LONGEST_ASKED_PAUSE_SECONDS = 300.0


@dataclass(frozen=True)
class Reply:
    status: int | None
    """None if nothing answered."""
    text: str
    asked_pause: float = 0.0

    def may_pass(self) -> bool:
        """Whether it is a failure that another attempt may not meet."""
        return self.status is None or self.status in (408, 409, 429) or self.status >= 500


def seconds_until(retry_after: str) -> float:
    """A `Retry-After` header holds seconds or a date. Anything else asks for no pause."""
    try:
        if retry_after.replace(".", "", 1).isdecimal():
            return float(retry_after)
        date = parsedate_to_datetime(retry_after)
        return date.replace(tzinfo=date.tzinfo or timezone.utc).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0


class Endpoint:
    def __init__(self, url: str, key_variable: str | None, timeout: float, retries: int, first_pause: float) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("the URL must start with https:// or http://")
        if key_variable and parts.scheme == "http" and parts.hostname not in LOOPBACK_HOSTS:
            raise ValueError("plain http would expose the key; use https, or pass key_variable=None")
        self._url = url
        self._host = parts.hostname
        self._key_variable = key_variable
        self._timeout = timeout
        self._retries = retries
        self._first_pause = first_pause
        # A forked process must not share its parent's connections.
        self._client_of_process: dict[int, httpx.Client] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_client_of_process": {}}

    def close(self) -> None:
        if client := self._client_of_process.pop(os.getpid(), None):
            client.close()

    def post(self, body: object) -> str:
        for attempt in range(self._retries + 1):
            reply = self._send(body)
            if reply.status == 200:
                return reply.text
            if attempt == self._retries or not reply.may_pass():
                break
            backoff = min(self._first_pause * 2**attempt, LONGEST_PAUSE_SECONDS)
            time.sleep(max(backoff, min(reply.asked_pause, LONGEST_ASKED_PAUSE_SECONDS)))
        raise self.failure(f"answered {reply.status}" if reply.status else "did not answer", reply.text)

    def failure(self, cause: str, reply: str) -> BimetricError:
        shown = reply.replace(key, "***") if (key := self._key()) else reply
        return BimetricError(f"the rerank endpoint at {self._host} {cause}: {shown[:300]}")

    def _key(self) -> str:
        key = os.environ.get(self._key_variable, "").strip() if self._key_variable else ""
        if self._key_variable and not (key and key.isascii() and key.isprintable()):
            raise BimetricError(f"the environment variable {self._key_variable} holds no usable key; set it")
        return key

    def _send(self, body: object) -> Reply:
        # It takes longer to import than all the rest of the package.
        import httpx

        headers = {"Accept": "application/json"}
        if key := self._key():
            headers["Authorization"] = f"Bearer {key}"
        if os.getpid() not in self._client_of_process:
            # A proxy could not reach this machine's own server, and would see the key in plain http.
            uses_proxies = self._host not in LOOPBACK_HOSTS
            client = httpx.Client(verify=ssl.create_default_context(), trust_env=uses_proxies, timeout=self._timeout)
            self._client_of_process[os.getpid()] = client
        try:
            response = self._client_of_process[os.getpid()].post(self._url, json=body, headers=headers)
        except httpx.RequestError as error:
            return Reply(None, str(error) or type(error).__name__)
        return Reply(response.status_code, response.text, seconds_until(response.headers.get("Retry-After", "")))
