"""A `Responder` behind HTTPS (rules M-17 and M-18). The event loop only moves bytes."""

import asyncio
import errno
import os
import re
import shutil
import ssl
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from aiohttp import web

from securefair._base.errors import InputError, PeerError, SecureFairError, collect_warnings
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Card
from securefair._parties.messages.statements import ROUTE_BYTES, JobKey, unpack_route
from securefair._parties.transport import answering, connections, https
from securefair._parties.transport.answering import Log, Metric, Responder, TurnedAway, size_of
from securefair._parties.transport.carrier import BLOCK
from securefair._parties.transport.connections import Listener, Server

MAX_UPLOADS = 8  # at one time, for each insurer
_STALL_SECONDS = 60.0  # for each block of an upload
_HOLD_SECONDS = 3.0  # that a request for an unfinished reply is kept waiting
_UPLOAD_NAME = re.compile("[0-9a-f]{64}")
_REPLY = re.compile(https.REPLY.format(job="([0-9a-f]{32})", step="([0-9]{1,9})"))


class Gate:
    """Knows an insurer by its certificate's bytes. Changes of trust need no restart."""

    def __init__(self, home: HomeFolder, log: Log) -> None:
        self._home, self._log = home, log
        self._files: dict[str, tuple[int, int, int]] | None = None
        self._refresh()
        self.listening_context = https.tls_context(home.identity, [], server=True)
        self.listening_context.sni_callback = self._on_hello

    def insurer(self, connection: ssl.SSLObject | None) -> Card | None:
        """Return the holder of a connection's certificate, if it is still trusted."""
        self._refresh()
        return self._insurers.get(connection.getpeercert(True) or b"") if connection else None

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
            self._context = https.tls_context(self._home.identity, insurers, server=True)
            self._insurers = {card.certificate: card for card in insurers}
            self._files = files


@dataclass(eq=False)
class _Upload:
    insurer: str
    path: Path
    left: int  # bytes still to come, for which room is set aside


class Uploads:
    """Limits the uploads in progress, and takes one up again where its connection broke."""

    def __init__(self, party: Responder) -> None:
        self._party = party
        self._writers: dict[Path, _Upload] = {}  # a file has one: the latest

    @asynccontextmanager
    async def received(self, request: web.BaseRequest, insurer: str) -> AsyncIterator[Path]:
        """Yield a private file with the whole message, which no connection can write to."""
        name, offset = request.headers.get(https.UPLOAD), request.headers.get(https.OFFSET, "0")
        misnamed = name is not None and not _UPLOAD_NAME.fullmatch(name)
        if misnamed or not re.fullmatch("[0-9]{1,18}", offset):
            raise PeerError("Its upload's name or offset is malformed.")
        start, size = int(offset), request.content_length
        if size is None:
            raise TurnedAway(411, "An upload must state its length.")
        path = self._party.upload_file(insurer, name)
        self._check_room(insurer, path, start, size)
        if start > size_of(path):
            raise TurnedAway(409, "It does not hold the start of this upload.")
        self._writers[path] = upload = _Upload(insurer, path, size)
        resumable = False
        try:
            if request.headers.get("Expect", "").lower() == "100-continue":
                await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                request.writer.output_size = 0  # the response itself has not begun
            await self._spool(request, upload, start)
            with self._party.incoming(insurer) as whole:
                yield path.replace(whole)
        except (TimeoutError, ConnectionError, EOFError, asyncio.CancelledError):
            resumable = name is not None
            raise
        finally:
            if self._writers.get(path) is upload:
                del self._writers[path]
                if not resumable:
                    path.unlink(missing_ok=True)

    def _check_room(self, insurer: str, path: Path, start: int, size: int) -> None:
        if start + size < ROUTE_BYTES:
            raise PeerError("It is not a securefair message.")
        others = [upload for file, upload in self._writers.items() if file != path]
        own = [upload.left for upload in others if upload.insurer == insurer]
        if len(own) >= MAX_UPLOADS:
            raise TurnedAway(429, f"An insurer may upload {MAX_UPLOADS} messages at a time.")
        self._party.check_room(insurer, size, held=start, reserved=sum(own))
        coming = size + sum(upload.left for upload in others)
        if shutil.disk_usage(path.parent).free < coming + connections.SPARE_BYTES:
            raise TurnedAway(507, "Its disk is too full for this message. Tell its operator.")

    async def _spool(self, request: web.BaseRequest, upload: _Upload, start: int) -> None:
        """Write the body to disk. aiohttp ends it at its stated length, which was checked."""
        upload.path.touch(mode=0o600)
        with upload.path.open("r+b") as out:
            out.truncate(start)
            out.seek(start)
            due = time.monotonic() + _STALL_SECONDS
            while upload.left:
                # Whatever has come is kept at once, so that a line that breaks often gets further.
                wanted = min(BLOCK - out.tell() % BLOCK if out.tell() else ROUTE_BYTES, upload.left)
                read = request.content.read if out.tell() else request.content.readexactly
                if not (block := await asyncio.wait_for(read(wanted), due - time.monotonic())):
                    raise ConnectionResetError
                # No await lies between this check and the write, so two writers cannot mix.
                self._check_latest(upload)
                if not out.tell():
                    route, own = unpack_route(block), self._party.home.card.fingerprint
                    if (route.sender, route.recipient) != (upload.insurer, own):
                        raise PeerError("It is not from this caller to this party.")
                upload.left -= out.write(block)
                out.flush()
                if out.tell() % BLOCK == 0:
                    due = time.monotonic() + _STALL_SECONDS
            await asyncio.to_thread(os.fsync, out.fileno())
        self._check_latest(upload)

    def _check_latest(self, upload: _Upload) -> None:
        if self._writers.get(upload.path) is not upload:
            raise TurnedAway(409, "Another connection has taken this upload over.")


class Service(Server):
    """Works on `max_running` jobs at a time, in order of arrival, and keeps them when it stops."""

    def __init__(
        self, home: HomeFolder, start: Callable[[Log], Responder], listen: str, metrics: str | None
    ) -> None:
        super().__init__()
        self._gate = Gate(home, log := self._log)
        context, identify = self._gate.listening_context, self._gate.insurer
        self._listener = Listener(listen, "listen", log, context, identify)
        metrics = metrics and re.sub("^localhost:", "127.0.0.1:", metrics)  # no resolver decides
        self._metrics = None if metrics is None else Listener(metrics, "metrics", log)
        if self._metrics and not connections.is_loopback(self._metrics.host):
            raise InputError(
                f"--metrics is on {self._metrics.host}, and metrics are served on loopback only. "
                "Give 127.0.0.1:PORT, and let a collector on this machine pass them on."
            )
        with collect_warnings(pass_on=False) as warnings:
            party = start(log)  # it may store limits, so the addresses were checked first
        for warning in warnings:
            log("warning", detail=warning)
        self._party, self._uploads, self._on_hangup = party, Uploads(party), party.reload
        self._threads = ThreadPoolExecutor(party.settings.max_running)
        self._running: dict[JobKey, asyncio.Future[str | None]] = {}
        self._records_usable = True  # at the last sweep

    def _start(self, stack: AsyncExitStack) -> tuple[str, dict[str, object]]:
        stack.push_async_callback(asyncio.to_thread, self._threads.shutdown)
        url = self._listener.listen(stack, self._guard, lingering_time=3, keepalive_timeout=60)
        facts = self._party.about()
        if self._metrics:
            facts["metrics"] = self._metrics.listen(stack, self._show_metrics) + "/metrics"
        stack.callback(self._party.stopping.set)
        return url, facts

    async def _until_stopped(self) -> None:
        while not self._stop.is_set():
            try:
                for key in await asyncio.to_thread(self._party.sweep):
                    self._queue(key)
                self._records_usable = True
            except (SecureFairError, OSError) as error:
                self._records_usable = False
                self._log("error", detail=str(error))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), self._party.sweep_seconds)

    def _queue(self, key: JobKey) -> asyncio.Future[str | None]:
        if key not in self._running:
            future = asyncio.get_running_loop().run_in_executor(self._threads, self._work, key)
            future.add_done_callback(lambda _: self._running.pop(key))
            self._running[key] = future
        return self._running[key]

    def _work(self, key: JobKey) -> str | None:
        """Return why the step is postponed, if it is."""
        try:
            if not self._party.stopping.is_set():
                self._party.work(key)
        except answering.Postponed as error:
            return str(error)
        except (SecureFairError, OSError) as error:  # the job stays queued for the next sweep
            self._log("error", job=key.job, detail=str(error))
            self._party.stopping.wait(self._party.sweep_seconds)
        return None

    async def _guard(self, request: web.BaseRequest) -> web.StreamResponse:
        """Every route but health is for trusted insurers, and sees the caller's own jobs alone."""
        insurer = None
        try:
            if request.path == https.HEALTH:
                _allow(request, "GET", "HEAD")
                trouble = await asyncio.to_thread(self._trouble)
                return _notice(503 if trouble else 200, trouble or "ok")
            if (insurer := self._gate.insurer(request.get_extra_info("ssl_object"))) is None:
                raise TurnedAway(403, "It does not trust this caller.")
            if request.path == https.MESSAGES:
                _allow(request, "POST")
                async with self._uploads.received(request, insurer.fingerprint) as path:
                    key = await asyncio.to_thread(self._party.admit, path, insurer)
                self._queue(key)
                return _notice(202, "accepted")
            if asked := _REPLY.fullmatch(request.path):
                _allow(request, "GET", "HEAD")
                key = JobKey(insurer.fingerprint, asked[1])
                return await self._reply(key, int(asked[2]), request.headers.get(https.UPLOAD))
            raise web.HTTPNotFound
        except (SecureFairError, OSError, asyncio.IncompleteReadError) as error:
            status, reason = _status_of(error)
            caller = insurer.fingerprint[:16] if insurer else request.remote
            self._log("turned_away", caller=caller, status=status, reason=str(error) or reason)
            response = _notice(status, reason)
            response.force_close()
            return response

    async def _reply(self, key: JobKey, step: int, upload: str | None) -> web.StreamResponse:
        party = self._party
        reply = await asyncio.to_thread(party.reply, key, step)
        if reply == "working":
            if party.stopping.is_set():
                return _notice(503, "It is shutting down.")
            done, _ = await asyncio.wait([self._queue(key)], timeout=_HOLD_SECONDS)
            if done and (postponed := done.pop().result()):
                return _notice(507, f"{postponed} Tell its operator.")
            reply = await asyncio.to_thread(party.reply, key, step)
        if isinstance(reply, Path):
            return web.FileResponse(reply, BLOCK, headers=https.BINARY)
        if isinstance(reply, bytes):
            return web.Response(body=reply)
        if reply == "past":
            return _notice(410, "That step is past, or its job is closed.")
        if reply == "unknown":
            named, limits = _UPLOAD_NAME.fullmatch(upload or ""), party.settings
            held = size_of(party.upload_file(key.insurer, upload)) if named else 0
            used = await asyncio.to_thread(party.disk_used, key.insurer)
            room = max(limits.quota_bytes - used, 0)
            return _notice(404, reply, limits.max_message_bytes, held or None, room)
        return _notice(202, "working")

    def _trouble(self) -> str | None:
        disk = connections.disk_trouble(self._party.home.path)
        return disk or (None if self._records_usable else "records not usable")

    async def _show_metrics(self, request: web.BaseRequest) -> web.Response:
        if request.path != "/metrics":
            raise web.HTTPNotFound
        _allow(request, "GET", "HEAD")
        page = await asyncio.to_thread(self._metrics_page)
        response = web.Response(text=page, content_type="text/plain; version=0.0.4")
        response.force_close()  # or its anonymous connection could be dropped in a later request
        return response

    def _metrics_page(self) -> str:
        """Return counts and sizes. None names a party or a set, or depends on a reported group."""
        free, log = shutil.disk_usage(self._party.home.path).free, self._log
        metrics = [
            Metric("healthy", "1 if /health says ok.", int(self._trouble() is None)),
            Metric("disk_free_bytes", "Free space under the home.", free),
            Metric("connections", "Connections that are open.", self._listener.count),
            Metric("connections_shed_total", "Connections dropped for room.", self._listener.shed),
            Metric("events_total", "Lines of the log.", dict(log.counts), "event"),
            Metric("answer_seconds_total", "Time spent on steps that were answered.", log.seconds),
        ]
        with suppress(SecureFairError):  # the page is needed most when the store is not usable
            metrics += self._party.metrics()
        lines = []
        for short, about, value, label in metrics:
            name, kind = f"securefair_{short}", "counter" if short.endswith("_total") else "gauge"
            lines += [f"# HELP {name} {about}", f"# TYPE {name} {kind}"]
            if isinstance(value, dict):
                lines += [f'{name}{{{label}="{key}"}} {each}' for key, each in value.items()]
            else:
                lines.append(f"{name} {value}")
        return "\n".join([*lines, ""])


def _allow(request: web.BaseRequest, *methods: str) -> None:
    if request.method not in methods:
        raise web.HTTPMethodNotAllowed(request.method, methods)


def _notice(status: int, text: str, *more: int | None) -> web.Response:
    body = msgspec.json.encode(https.Notice(text, *more))
    return web.Response(status=status, body=body, content_type="application/json")


def _status_of(error: Exception) -> tuple[int, str]:
    """Name a fault for the insurer, without the service's paths."""
    if isinstance(error, PeerError):
        return getattr(error, "status", 400), str(error)
    if isinstance(error, TimeoutError | ConnectionError | asyncio.IncompleteReadError):
        return 408, "The upload stalled or broke off."
    number = getattr(error if isinstance(error, OSError) else error.__cause__, "errno", None)
    if number in (errno.EMFILE, errno.ENFILE):
        return 503, "It has too many files open."
    if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return 507, "It could not write to its disk, which may be full. Tell its operator."
    return 507, "It could not use the records on its disk; its log says why. Tell its operator."
