"""What every service shares: its connections and their limits, its log, its health and its life."""

import asyncio
import ipaddress
import json
import logging
import shutil
import signal
import socket
import ssl
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aiohttp import web

from securefair._base.errors import InputError, SecureFairError, setting
from securefair._parties.messages.identity import Card

MAX_CONNECTIONS = 512
SPARE_BYTES = 32 * 2**20  # of disk, kept free for the store and the transcript
_PROBE_BYTES = 2**16
_HANDSHAKE_SECONDS = 15.0
_ANONYMOUS_SECONDS = 30.0  # that a caller without a card may stay
_LOG_SECONDS = 60.0  # between lines about connections that were shed
_LOGGER = logging.getLogger("securefair.service")


class ServiceLog:
    """Writes each event as a line of JSON, and counts it. It holds no more than a transcript."""

    def __init__(self) -> None:
        usual = ("received", "answered", "refused", "failed", "expired", "turned_away", "error")
        self.counts, self._lock = Counter(dict.fromkeys(usual, 0)), threading.Lock()
        self.seconds = 0.0  # spent on answers

    def __call__(self, event: str, **fields: object) -> None:
        with self._lock:
            self.counts[event] += 1
            if isinstance(seconds := fields.get("seconds"), float):
                self.seconds += seconds
        fault = event in ("error", "failed", "postponed", "warning")
        _LOGGER.log(logging.WARNING if fault else logging.INFO, _log_line(event, **fields))


def _log_line(event: str, **fields: object) -> str:
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    return json.dumps({"time": now, "event": event, **fields})


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        line = self.format(record)
        if record.name != _LOGGER.name:
            line = _log_line("error", source=record.name, detail=line)
        with suppress(OSError):  # a full disk under the log must not stop the answers
            sys.stderr.write(line + "\n")
            sys.stderr.flush()


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Show every event, and the libraries' warnings, for a service that has a process to itself."""
    logging.root.addHandler(handler := _ToStandardError())
    logging.captureWarnings(True)
    _LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        logging.root.removeHandler(handler)


def disk_trouble(folder: Path) -> str | None:
    """Return why a service could not store a request now, in words that anybody may read."""
    try:
        if shutil.disk_usage(folder).free < SPARE_BYTES:
            return "disk full"
        with tempfile.TemporaryFile(dir=folder) as probe:  # a quota shows no other way
            probe.write(bytes(_PROBE_BYTES))
    except OSError:
        return "disk not writable"
    return None


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass
class _Connection:
    handshake: asyncio.Task[None]
    transport: asyncio.Transport | None = None
    insurer: str | None = None


class Listener:
    """Accepts connections, and keeps their number below what the process can hold (rule M-18).

    A connection takes a file descriptor from the moment it is accepted, long before TLS says who is
    calling. So they are counted here, and not among the routes. `address` is the value of the
    setting `name`, and `identify` returns the trusted card of a TLS connection, if it has one.
    """

    def __init__(
        self,
        address: str,
        name: str,
        log: ServiceLog,
        context: ssl.SSLContext | None = None,
        identify: Callable[[ssl.SSLObject], Card | None] = lambda connection: None,
    ) -> None:
        import resource  # Windows has none, and imports this file for the collector's commands

        host, _, port = str(address).rpartition(":")
        self._flag = setting(name)
        if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
            raise InputError(
                f"{self._flag} is {address!r}. Give HOST:PORT, such as 127.0.0.1:8443."
            )
        self.host, self._port = host.strip("[]"), int(port)
        self._log, self._context, self._identify = log, context, identify
        self._open: dict[socket.socket, _Connection] = {}
        self.shed, self._logged = 0, -_LOG_SECONDS
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        # A connection may have a file open too, and the store and the workers need some.
        share = MAX_CONNECTIONS if files == resource.RLIM_INFINITY else (files - 64) // 3
        self._limit = max(min(MAX_CONNECTIONS, share), 4)

    @property
    def count(self) -> int:
        return sum(each.fileno() >= 0 for each in list(self._open))

    def listen(self, stack: AsyncExitStack, handler: Callable[..., Any], **options: Any) -> str:
        """Serve HTTP on every address of the host until `stack` closes, and return the URL."""
        server = web.Server(handler, access_log=None, auto_decompress=False, **options)
        stack.push_async_callback(server.shutdown, 2)
        stack.callback(server.pre_shutdown)
        host, port = self.host, self._port
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            for family, address in dict.fromkeys((each[0], each[4]) for each in found):
                place = (address[0], port, *address[2:])
                bound = socket.create_server(place, family=family, backlog=socket.SOMAXCONN)
                stack.enter_context(bound).setblocking(False)
                port = bound.getsockname()[1]
                task = asyncio.create_task(self._accept(bound, server))
                stack.push_async_callback(asyncio.wait, [task])
                stack.callback(task.cancel)
        except OSError as error:
            raise SecureFairError(
                f"Could not listen on {host}:{port}: {error.strerror}. "
                f"Give {self._flag} another address."
            ) from error
        scheme = "https" if self._context else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"

    async def _accept(self, bound: socket.socket, server: web.Server) -> None:
        while True:
            try:
                accepted, _ = await asyncio.get_running_loop().sock_accept(bound)
            except OSError:  # out of descriptors, or the caller has gone
                await asyncio.sleep(0.1)
                continue
            self._open = {each: known for each, known in self._open.items() if each.fileno() >= 0}
            if len(self._open) >= self._limit:
                self._make_way()
            handshake = asyncio.create_task(self._shake_hands(accepted, server))
            self._open[accepted] = _Connection(handshake)
            await asyncio.sleep(0)  # the task starts, and takes charge of closing the socket

    async def _shake_hands(self, accepted: socket.socket, server: web.Server) -> None:
        loop, connection = asyncio.get_running_loop(), self._open[accepted]
        patience = _HANDSHAKE_SECONDS if self._context else None
        with suppress(OSError, SecureFairError):  # a caller that is not trusted, or not TLS
            connection.transport, _ = await loop.connect_accepted_socket(
                server, accepted, ssl=self._context, ssl_handshake_timeout=patience
            )
            if card := self._identify(connection.transport.get_extra_info("ssl_object")):
                connection.insurer = card.fingerprint
            else:
                loop.call_later(_ANONYMOUS_SECONDS, self._drop, accepted)

    def _drop(self, accepted: socket.socket) -> None:
        # A timer holds the socket alone: a transport would keep its TLS buffers long after closing.
        if connection := self._open.pop(accepted, None):
            connection.handshake.cancel()
            if connection.transport is not None:
                connection.transport.abort()

    def _make_way(self) -> None:
        """Drop the oldest anonymous connection, or else the oldest of the busiest insurer."""
        callers = Counter(connection.insurer for connection in self._open.values())
        caller = None if None in callers else callers.most_common(1)[0][0]
        self._drop(next(each for each, known in self._open.items() if known.insurer == caller))
        self.shed += 1
        if time.monotonic() - self._logged >= _LOG_SECONDS:
            self._logged = time.monotonic()
            self._log("shedding", limit=self._limit, shed=self.shed)


class Server(ABC):
    """A service that runs once, in the foreground or in a thread."""

    def __init__(self) -> None:
        self._log, self._stop = ServiceLog(), asyncio.Event()
        self._on_hangup: Callable[[], None] = lambda: None

    @abstractmethod
    def _start(self, stack: AsyncExitStack) -> tuple[str, dict[str, object]]:
        """Listen until `stack` closes. Return the URL, and more facts for the log."""

    async def _until_stopped(self) -> None:
        await self._stop.wait()

    async def _run(self, on_ready: Callable[[str], None]) -> str:
        async with AsyncExitStack() as stack:
            url, facts = self._start(stack)
            self._log("listening", url=url, **facts)
            on_ready(url)
            await self._until_stopped()
        self._log("stopped")
        return url

    def run_until_signal(self, on_ready: Callable[[str], None]) -> str:
        """Answer until SIGTERM or SIGINT, and return the URL, which `on_ready` gets first."""
        with asyncio.Runner() as runner:
            for number in (signal.SIGTERM, signal.SIGINT):
                runner.get_loop().add_signal_handler(number, self._stop.set)
            runner.get_loop().add_signal_handler(signal.SIGHUP, self._on_hangup)
            return runner.run(self._run(on_ready))

    @contextmanager
    def in_background(self) -> Iterator[str]:
        """Answer during the block, and yield the URL. A notebook's own event loop is left alone."""
        loop = asyncio.new_event_loop()
        url: Future[str] = Future()

        def run() -> None:
            try:
                with asyncio.Runner(loop_factory=lambda: loop) as runner:
                    runner.run(self._run(url.set_result))
            except BaseException as error:
                if url.done():
                    raise
                url.set_exception(error)

        thread = threading.Thread(target=run, name="securefair service", daemon=True)
        thread.start()
        try:
            yield url.result()
        finally:
            with suppress(RuntimeError):  # the loop is closed if the service could not start
                loop.call_soon_threadsafe(self._stop.set)
            thread.join()
