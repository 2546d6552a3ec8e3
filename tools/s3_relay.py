"""Stands between a client and an S3 server on loopback. It delays each request, and counts what it passes on."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass

METHODS = (b"GET ", b"HEAD ", b"PUT ", b"POST ", b"DELETE ")
CHUNK_BYTES = 1 << 20


@dataclass
class Traffic:
    requests: int = 0
    bytes: int = 0
    trips: int = 0
    """The longest chain of requests of which each was sent after the one before was answered."""


class Relay:
    def __init__(self, server_port: int, delay: float) -> None:
        self.server_port, self.delay, self.port = server_port, delay, 0
        self._traffic = Traffic()

    def take_traffic(self) -> Traffic:
        """What has passed since the last call."""
        traffic, self._traffic = self._traffic, Traffic()
        return traffic

    async def connect(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self.server_port, limit=CHUNK_BYTES)
        trip_of_request = 0

        async def pass_requests() -> None:
            nonlocal trip_of_request
            while chunk := await from_client.read(CHUNK_BYTES):
                if chunk.startswith(METHODS):
                    self._traffic.requests += 1
                    trip_of_request = self._traffic.trips + 1
                    await asyncio.sleep(self.delay)
                to_server.write(chunk)
                await to_server.drain()
            to_server.close()

        async def pass_replies() -> None:
            nonlocal trip_of_request
            while chunk := await from_server.read(CHUNK_BYTES):
                self._traffic.bytes += len(chunk)
                self._traffic.trips, trip_of_request = max(self._traffic.trips, trip_of_request), 0
                to_client.write(chunk)
                await to_client.drain()

        with contextlib.closing(to_client), contextlib.closing(to_server), contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(pass_requests(), pass_replies(), return_exceptions=True)


@contextlib.contextmanager
def relay(server_port: int, delay: float) -> Iterator[Relay]:
    running, is_listening, has_ended = Relay(server_port, delay), threading.Event(), threading.Event()

    async def serve() -> None:
        server = await asyncio.start_server(running.connect, "127.0.0.1", 0, backlog=4096)
        running.port = server.sockets[0].getsockname()[1]
        is_listening.set()
        await asyncio.to_thread(has_ended.wait)
        server.close()

    thread = threading.Thread(target=lambda: asyncio.run(serve()))
    thread.start()
    is_listening.wait()
    try:
        yield running
    finally:
        has_ended.set()
        thread.join()
