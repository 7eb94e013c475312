"""Who may connect to a service, how many and how often, and the metrics that count them."""

import asyncio
import ipaddress
import shutil
import signal
import socket
import ssl
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from aiohttp import web

from securefair._base.errors import InputError, SecureFairError, collect_warnings, setting
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.transport.carrier import Log, Metric, Responder, server_context


class Gate:
    """Knows an insurer by its certificate's bytes, never by a name (rule M-17).

    `trust` and `distrust` take effect without a restart.
    """

    def __init__(self, home: HomeFolder, identity: Identity, log: Log) -> None:
        self._home, self._identity, self._log = home, identity, log
        self._files: dict[str, tuple[int, int, int]] | None = None
        self._refresh()
        self.listening_context = server_context(identity, [])
        self.listening_context.sni_callback = self._on_hello

    def insurer(self, certificate: bytes | None) -> Card | None:
        """Return the holder of a connection's certificate, if it is still trusted."""
        self._refresh()
        return None if certificate is None else self._insurers.get(certificate)

    def _on_hello(self, connection: ssl.SSLObject, name: str | None, context: object) -> int | None:
        try:
            self._refresh()
        except (SecureFairError, OSError):
            return ssl.ALERT_DESCRIPTION_INTERNAL_ERROR
        connection.context = self._context
        return None

    def _refresh(self) -> None:
        files = {}
        for path in (self._home.path / "peers").glob("*.json"):
            with suppress(FileNotFoundError):
                found = path.lstat()
                files[path.name] = (found.st_ino, found.st_size, found.st_ctime_ns)
        if files != self._files:
            with collect_warnings(pass_on=False) as unreadable:
                insurers = self._home.peers("insurer")
            for warning in unreadable:
                self._log("warning", detail=warning)
            self._context = server_context(self._identity, insurers)
            self._insurers = {card.certificate: card for card in insurers}
            self._files = files


@dataclass(frozen=True)
class OpenGate:
    """Lets anybody in, as an anonymous caller. Without a context, it is by plain HTTP."""

    listening_context: ssl.SSLContext | None

    def insurer(self, certificate: bytes | None) -> None:
        """Know nobody."""


# Accepts connections, and keeps their number below what the process can hold (rule M-18).
#
# A connection takes a file descriptor from the moment it is accepted, long before TLS says who is
# calling. So they are counted here, and not among the routes.

Address = tuple[str, int]
MAX_CONNECTIONS = 512
_HANDSHAKE_SECONDS = 15.0
_ANONYMOUS_SECONDS = 30.0  # that a caller without a card may stay
_LOG_SECONDS = 60.0  # between lines about connections that were shed


def parse_address(text: str, name: str) -> Address:
    """Split HOST:PORT, the value of the setting `name`."""
    host, _, port = str(text).rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"{setting(name)} is {text!r}. Give HOST:PORT, such as 127.0.0.1:8443.")
    return host.strip("[]"), int(port)


def is_loopback(host: str) -> bool:
    """Return whether only this machine can reach the host."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _url(scheme: str, host: str, port: int) -> str:
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"


@dataclass
class _Connection:
    handshake: asyncio.Task[None]
    transport: asyncio.Transport | None = None
    insurer: str | None = None

    def drop(self) -> None:
        self.handshake.cancel()
        if self.transport is not None:
            self.transport.abort()


class Listener:
    """When it is full, the oldest anonymous connection makes way, or else the busiest insurer's."""

    def __init__(
        self, protocol: Callable[[], asyncio.BaseProtocol], gate: Gate | OpenGate, log: Log
    ) -> None:
        import resource  # Windows has none, and imports this file for the collector's commands

        self._protocol, self._gate, self._log = protocol, gate, log
        self._open: dict[socket.socket, _Connection] = {}
        self.shed, self._logged = 0, -_LOG_SECONDS
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        # A connection may have a file open too, and the store and the workers need some.
        share = MAX_CONNECTIONS if files == resource.RLIM_INFINITY else (files - 64) // 3
        self.limit = max(min(MAX_CONNECTIONS, share), 4)

    @property
    def count(self) -> int:
        """The connections that are open."""
        return sum(each.fileno() >= 0 for each in list(self._open))

    @asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[str]:
        """Accept on every address of `host` during the block, and yield the URL."""
        with ExitStack() as sockets:
            servers = []
            try:
                found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
                for family, address in dict.fromkeys((each[0], each[4]) for each in found):
                    place = (address[0], port, *address[2:])
                    server = socket.create_server(place, family=family, backlog=socket.SOMAXCONN)
                    servers.append(sockets.enter_context(server))
                    server.setblocking(False)
                    port = server.getsockname()[1]
            except OSError as error:
                raise SecureFairError(
                    f"Could not listen on {host}:{port}: {error.strerror}. "
                    "Give --listen another address."
                ) from error
            tasks = [asyncio.create_task(self._accept(server)) for server in servers]
            try:
                yield _url("https" if self._gate.listening_context else "http", host, port)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def _accept(self, server: socket.socket) -> None:
        while True:
            try:
                accepted, _ = await asyncio.get_running_loop().sock_accept(server)
            except OSError:  # out of descriptors, or the caller has gone
                await asyncio.sleep(0.1)
                continue
            self._open = {each: known for each, known in self._open.items() if each.fileno() >= 0}
            if len(self._open) >= self.limit:
                self._make_way()
            task = asyncio.create_task(self._shake_hands(accepted))
            self._open[accepted] = _Connection(task)
            await asyncio.sleep(0)  # the task starts, and takes charge of closing the socket

    async def _shake_hands(self, accepted: socket.socket) -> None:
        loop, connection = asyncio.get_running_loop(), self._open[accepted]
        connect = partial(loop.connect_accepted_socket, self._protocol, accepted)
        with suppress(OSError, SecureFairError):  # a caller that is not trusted, or not TLS
            context = self._gate.listening_context
            patience = _HANDSHAKE_SECONDS if context else None
            transport, _ = await connect(ssl=context, ssl_handshake_timeout=patience)
            connection.transport, tls = transport, transport.get_extra_info("ssl_object")
            card = self._gate.insurer(tls.getpeercert(True) if tls else None)
            if card is None:
                loop.call_later(_ANONYMOUS_SECONDS, self._drop, accepted)
            else:
                connection.insurer = card.fingerprint

    def _drop(self, accepted: socket.socket) -> None:
        # A timer holds the socket alone: a transport would keep its TLS buffers long after closing.
        if connection := self._open.pop(accepted, None):
            connection.drop()

    def _make_way(self) -> None:
        callers = Counter(connection.insurer for connection in self._open.values())
        caller = None if None in callers else callers.most_common(1)[0][0]
        oldest = next(each for each, known in self._open.items() if known.insurer == caller)
        self._drop(oldest)
        self.shed += 1
        if time.monotonic() - self._logged >= _LOG_SECONDS:
            self._logged = time.monotonic()
            self._log("shedding", limit=self.limit, shed=self.shed)


class RateLimit:
    """Admits so many requests a second from each address, and then forgets the addresses."""

    def __init__(self, per_second: int) -> None:
        self._per_second, self._second = per_second, 0
        self._counts: Counter[str | None] = Counter()

    def admits(self, address: str | None) -> bool:
        """Count a request, and return whether it is within the limit."""
        if (second := int(time.monotonic())) != self._second:
            self._second, self._counts = second, Counter()
        self._counts[address] += 1
        return self._counts[address] <= self._per_second


class Stoppable(ABC):
    """A service that runs once, in the foreground or in a thread."""

    def __init__(self) -> None:
        self._stop = asyncio.Event()

    @abstractmethod
    async def _run(self, on_ready: Callable[[str], None]) -> str:
        """Answer until `_stop` is set. Give `on_ready` the URL, and return it."""

    def run_until_signal(self, on_ready: Callable[[str], None], reload: Callable[[], None]) -> str:
        """Answer until SIGTERM or SIGINT, and return the URL. SIGHUP calls `reload`."""
        with asyncio.Runner() as runner:
            for number in (signal.SIGTERM, signal.SIGINT):
                runner.get_loop().add_signal_handler(number, self._stop.set)
            runner.get_loop().add_signal_handler(signal.SIGHUP, reload)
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


# The service's health, and its metrics in Prometheus's text format.
#
# The metrics are counts and sizes. They hold no name of an insurer or a label set, and nothing that
# depends on a person's reported group.

SPARE_BYTES = 32 * 2**20  # kept free for the store and the transcript
_PROBE_BYTES = 2**16


class Health:
    """Whether the service could take in a request now."""

    def __init__(self, home: HomeFolder) -> None:
        self._home = home
        self.records_usable = True  # at the last sweep

    def trouble(self) -> str | None:
        """Return what is wrong, in words that anybody may read."""
        try:
            if shutil.disk_usage(self._home.path).free < SPARE_BYTES:
                return "disk full"
            with tempfile.TemporaryFile(dir=self._home.path) as probe:  # a quota shows no other way
                probe.write(bytes(_PROBE_BYTES))
        except OSError:
            return "disk not writable"
        return None if self.records_usable else "records not usable"


class Events:
    """A log that counts what passes through it."""

    def __init__(self, log: Log) -> None:
        self._log, self._lock = log, threading.Lock()
        self._counts: Counter[str] = Counter()
        self.seconds = 0.0  # spent on answers

    def __call__(self, event: str, **fields: object) -> None:
        with self._lock:
            self._counts[event] += 1
            if isinstance(seconds := fields.get("seconds"), float):
                self.seconds += seconds
        self._log(event, **fields)

    def counts(self) -> dict[str, float]:
        """Return how often each event has happened. The usual ones are there from the start."""
        usual = ("received", "answered", "refused", "failed", "expired", "turned_away", "error")
        with self._lock:
            return {**dict.fromkeys(usual, 0), **self._counts}


def metrics_page(manager: Responder, health: Health, events: Events, listener: Listener) -> str:
    """Return the service's metrics, then the responder's."""
    free = shutil.disk_usage(manager.home.path).free
    metrics = [
        Metric("healthy", "1 if /health says ok.", int(health.trouble() is None)),
        Metric("disk_free_bytes", "Free space under the home.", free),
        Metric("connections", "Connections that are open.", listener.count),
        Metric("connections_shed_total", "Connections dropped to make room.", listener.shed),
        Metric("events_total", "Lines of the log.", events.counts(), "event"),
        Metric("answer_seconds_total", "Time spent on steps that were answered.", events.seconds),
    ]
    with suppress(SecureFairError):  # the page is needed most when the store is not usable
        metrics += manager.metrics()
    lines = []
    for short, about, value, label in metrics:
        name, kind = f"securefair_{short}", "counter" if short.endswith("_total") else "gauge"
        lines += [f"# HELP {name} {about}", f"# TYPE {name} {kind}"]
        if isinstance(value, dict):
            lines += [f'{name}{{{label}="{key}"}} {each}' for key, each in value.items()]
        else:
            lines.append(f"{name} {value}")
    return "\n".join([*lines, ""])


@asynccontextmanager
async def metrics_served(page: Callable[[], str], host: str, port: int) -> AsyncIterator[str]:
    """Serve the page by plain HTTP during the block, and yield its URL."""
    host = "127.0.0.1" if host == "localhost" else host
    if not is_loopback(host):
        raise InputError(
            f"--metrics is on {host}, and metrics are served on loopback only. Give "
            "127.0.0.1:PORT, and let a collector on this machine pass them on."
        )

    async def respond(request: web.Request) -> web.Response:
        kind = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=(await asyncio.to_thread(page)).encode(), headers=kind)

    app = web.Application()
    app.router.add_get("/metrics", respond)
    runner = web.AppRunner(app, access_log=None, keepalive_timeout=15, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise SecureFairError(
                f"Could not listen on {host}:{port}: {error.strerror}. Give --metrics another port."
            ) from error
        yield _url("http", host, runner.addresses[0][1]) + "/metrics"
    finally:
        await runner.cleanup()
