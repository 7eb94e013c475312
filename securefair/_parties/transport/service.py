"""A `Responder` behind HTTPS. The event loop only moves bytes."""

import asyncio
import errno
import json
import logging
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import msgspec
from aiohttp import web

from securefair._base.errors import PeerError, SecureFairError
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.statements import ROUTE_BYTES, JobKey, unpack_route
from securefair._parties.transport.carrier import (
    BLOCK,
    HEALTH,
    MESSAGES,
    OFFSET,
    REPLY,
    UPLOAD,
    Log,
    Notice,
    Postponed,
    Responder,
    disk_used,
    incoming,
    over_quota,
    upload_file,
)
from securefair._parties.transport.connections import (
    SPARE_BYTES,
    Address,
    Events,
    Gate,
    Health,
    Listener,
    Stoppable,
    metrics_page,
    metrics_served,
)

# Uploads: their limits, and taking one up again where its connection broke (rule M-18).

MAX_UPLOADS = 8  # at one time, for each insurer
_STALL_SECONDS = 60.0  # for each block of an upload
_NAME = re.compile("[0-9a-f]{64}")


class TurnedAway(Exception):
    """The request gets this status, and the reason as an unsigned notice."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(eq=False)
class _Upload:
    insurer: str
    left: int  # bytes still to come, for which room is set aside


class Uploads:
    """The uploads in progress. Use it on the event loop."""

    def __init__(self, manager: Responder) -> None:
        self._manager, self._home = manager, manager.home
        self._writers: dict[Path, _Upload] = {}  # a file has one: the latest

    def held(self, insurer: Card, name: str | None) -> int:
        """Return how many bytes of an unfinished upload are here."""
        if name is None or not _NAME.fullmatch(name):
            return 0
        try:
            return upload_file(self._home, insurer.fingerprint, name).stat().st_size
        except FileNotFoundError:
            return 0

    def room(self, insurer: Card) -> int:
        """Return what is left of an insurer's quota."""
        used = disk_used(self._home, insurer.fingerprint)
        return max(self._manager.settings.quota_bytes - used, 0)

    @asynccontextmanager
    async def received(self, request: web.Request, insurer: Card) -> AsyncIterator[Path]:
        """Yield a private file with the whole message, which no connection can write to."""
        name, offset = request.headers.get(UPLOAD), request.headers.get(OFFSET, "0")
        if not re.fullmatch("[0-9]{1,18}", offset) or not (name is None or _NAME.fullmatch(name)):
            raise PeerError("Its upload's name or offset is malformed.")
        start, size = int(offset), request.content_length
        if size is None:
            raise TurnedAway(411, "An upload must state its length.")
        path = upload_file(self._home, insurer.fingerprint, name or secrets.token_hex(8))
        self._check_room(insurer, path, start, size)
        if start > self.held(insurer, name):
            raise TurnedAway(409, "It does not hold the start of this upload.")
        self._writers[path] = upload = _Upload(insurer.fingerprint, size)
        resumable = False
        try:
            await self._spool(request, upload, path, start)
            with incoming(self._home, insurer.fingerprint) as whole:
                yield path.replace(whole)
        except (TimeoutError, ConnectionError, EOFError, asyncio.CancelledError):
            resumable = name is not None
            raise
        finally:
            if self._writers.get(path) is upload:
                del self._writers[path]
                if not resumable:
                    path.unlink(missing_ok=True)

    def _check_room(self, insurer: Card, path: Path, start: int, size: int) -> None:
        settings = self._manager.settings
        if start + size > settings.max_message_bytes:
            raise TurnedAway(413, f"A message may have up to {settings.max_message_bytes:,} bytes.")
        if start + size < ROUTE_BYTES:
            raise PeerError("It is not a securefair message.")
        others = [upload for file, upload in self._writers.items() if file != path]
        own = [upload.left for upload in others if upload.insurer == insurer.fingerprint]
        if len(own) >= MAX_UPLOADS:
            raise TurnedAway(429, f"An insurer may upload {MAX_UPLOADS} messages at a time.")
        quota = settings.quota_bytes - sum(own)
        if reason := over_quota(self._home, insurer.fingerprint, size, quota):
            raise TurnedAway(507, reason)
        coming = size + sum(upload.left for upload in others)
        if shutil.disk_usage(self._home.path).free < coming + SPARE_BYTES:
            raise TurnedAway(507, "Its disk is too full for this message. Tell its operator.")

    async def _spool(self, request: web.Request, upload: _Upload, path: Path, start: int) -> None:
        """Write the body to disk. aiohttp ends it at its stated length, which was checked."""
        path.touch(mode=0o600)
        with path.open("r+b") as out:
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
                self._check_latest(upload, path)
                if not out.tell():
                    self._check_route(block, upload.insurer)
                upload.left -= out.write(block)
                out.flush()
                if out.tell() % BLOCK == 0:
                    due = time.monotonic() + _STALL_SECONDS
            await asyncio.to_thread(os.fsync, out.fileno())
        self._check_latest(upload, path)

    def _check_latest(self, upload: _Upload, path: Path) -> None:
        if self._writers.get(path) is not upload:
            raise TurnedAway(409, "Another connection has taken this upload over.")

    def _check_route(self, start: bytes, insurer: str) -> None:
        route = unpack_route(start)
        if (route.sender, route.recipient) != (insurer, self._home.card.fingerprint):
            raise PeerError("It is not from this caller to this party.")


# The service's three routes (rules M-17 and M-18).

_HOLD_SECONDS = 3.0  # that a request for an unfinished reply is kept waiting
_INSURER = web.RequestKey("insurer", Card)


def _notice(status: int, text: str, **more: int | None) -> web.Response:
    body = msgspec.json.encode(Notice(text, **more))
    return web.Response(status=status, body=body, content_type="application/json")


def _storage_fault(error: BaseException) -> tuple[int, str]:
    """Name a fault for the insurer, without the TTP's paths."""
    cause = error if isinstance(error, OSError) else error.__cause__
    number = cause.errno if isinstance(cause, OSError) else None
    if number in (errno.EMFILE, errno.ENFILE):
        return 503, "It has too many files open."
    if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return 507, "It could not write to its disk, which may be full. Tell its operator."
    return 507, "It could not use the records on its disk; its log says why. Tell its operator."


class Handlers:
    """Every route but health is for trusted insurers, and sees the caller's own jobs alone."""

    def __init__(
        self,
        manager: Responder,
        gate: Gate,
        health: Health,
        start: Callable[[JobKey], asyncio.Future[str | None]],
        log: Log,
    ) -> None:
        self._manager, self._gate, self._start, self._log = manager, gate, start, log
        self._health_of, self._uploads = health, Uploads(manager)

    def application(self) -> web.Application:
        """Return the routes, behind the check of the caller."""
        app = web.Application(middlewares=[self._guard])
        app.router.add_get(HEALTH, self._health)
        app.router.add_post(MESSAGES, self._receive)
        reply = REPLY.format(job="{job:[0-9a-f]{32}}", step="{step:[0-9]{1,9}}")
        app.router.add_get(reply, self._reply)
        return app

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        try:
            if request.path != HEALTH:
                request[_INSURER] = self._caller(request)
            return await handler(request)
        except TurnedAway as error:
            status, reason, detail = error.status, str(error), ""
        except PeerError as error:
            status, reason, detail = 400, str(error), ""
        except (TimeoutError, ConnectionError, asyncio.IncompleteReadError):
            status, reason, detail = 408, "The upload stalled or broke off.", ""
        except (SecureFairError, OSError) as error:
            (status, reason), detail = _storage_fault(error), str(error)
        caller = request[_INSURER].fingerprint[:16] if _INSURER in request else request.remote
        self._log("turned_away", caller=caller, status=status, reason=detail or reason)
        response = _notice(status, reason)
        response.force_close()
        return response

    def _caller(self, request: web.Request) -> Card:
        connection = request.get_extra_info("ssl_object")
        insurer = self._gate.insurer(connection.getpeercert(True) if connection else None)
        if insurer is None:
            raise TurnedAway(403, "It does not trust this caller.")
        return insurer

    async def _health(self, request: web.Request) -> web.Response:
        trouble = await asyncio.to_thread(self._health_of.trouble)
        return _notice(200, "ok") if trouble is None else _notice(503, trouble)

    async def _receive(self, request: web.Request) -> web.Response:
        insurer = request[_INSURER]
        async with self._uploads.received(request, insurer) as path:
            key = await asyncio.to_thread(self._manager.admit, path, insurer)
        self._start(key)
        return _notice(202, "accepted")

    async def _reply(self, request: web.Request) -> web.StreamResponse:
        key = JobKey(request[_INSURER].fingerprint, request.match_info["job"])
        step = int(request.match_info["step"])
        reply = await asyncio.to_thread(self._manager.reply, key, step)
        if reply == "working":
            if self._manager.stopping.is_set():
                return _notice(503, "It is shutting down.")
            done, _ = await asyncio.wait([self._start(key)], timeout=_HOLD_SECONDS)
            if done and (postponed := done.pop().result()):
                return _notice(507, f"{postponed} Tell its operator.")
            reply = await asyncio.to_thread(self._manager.reply, key, step)
        if isinstance(reply, Path):
            return web.FileResponse(
                reply, BLOCK, headers={"Content-Type": "application/octet-stream"}
            )
        if isinstance(reply, bytes):
            return web.Response(body=reply)
        if reply == "past":
            return _notice(410, "That step is past, or its job is closed.")
        if reply == "unknown":
            held = self._uploads.held(request[_INSURER], request.headers.get(UPLOAD))
            limit = self._manager.settings.max_message_bytes
            room = await asyncio.to_thread(self._uploads.room, request[_INSURER])
            return _notice(404, "unknown", max_bytes=limit, received=held or None, room=room)
        return _notice(202, "working")


# The service's log, its queue of work, and its life in the foreground or in a thread.

_SWEEP_SECONDS = 5.0


def _log_line(event: str, fields: dict[str, object]) -> str:
    """Return one line of JSON. It holds no more than a transcript does."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    return json.dumps({"time": now, "event": event, **fields})


def log_to_stderr(event: str, **fields: object) -> None:
    """The log of a service that has the process to itself."""
    with suppress(OSError):  # a full disk under the log must not stop the answers
        sys.stderr.write(_log_line(event, fields) + "\n")
        sys.stderr.flush()


def log_to_logger(event: str, **fields: object) -> None:
    """The log of a service inside another program, which by default shows only faults."""
    level = (
        logging.WARNING if event in ("error", "failed", "postponed", "warning") else logging.INFO
    )
    logging.getLogger("securefair.service").log(level, _log_line(event, fields))


class _LibraryLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log_to_stderr("error", source=record.name, detail=self.format(record))


class Service(Stoppable):
    """Runs once. It works on `max_running` jobs at a time, in order of arrival.

    Jobs that are in hand when it stops go on at the next start.
    """

    def __init__(
        self,
        manager: Responder,
        identity: Identity,
        log: Events,
        address: Address,
        metrics: Address | None,
    ) -> None:
        self._manager, self._log, self._address, self._metrics = manager, log, address, metrics
        self._gate, self._health = Gate(manager.home, identity, log), Health(manager.home)
        self._threads = ThreadPoolExecutor(manager.settings.max_running)
        self._running: dict[JobKey, asyncio.Future[str | None]] = {}
        super().__init__()

    def run_until_signal(self, on_ready: Callable[[str], None], reload: Callable[[], None]) -> str:
        """Answer until SIGTERM or SIGINT, and return the URL. SIGHUP calls `reload`."""
        logging.basicConfig(handlers=[_LibraryLog()], level=logging.WARNING)
        logging.captureWarnings(True)
        return super().run_until_signal(on_ready, reload)

    async def _run(self, on_ready: Callable[[str], None]) -> str:
        manager, log = self._manager, self._log
        runner = web.AppRunner(
            Handlers(manager, self._gate, self._health, self._start, log).application(),
            access_log=None,
            auto_decompress=False,
            lingering_time=3,
            keepalive_timeout=60,
            shutdown_timeout=2,
        )
        async with AsyncExitStack() as stack:
            stack.push_async_callback(asyncio.to_thread, self._threads.shutdown)
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            stack.callback(manager.stopping.set)
            assert runner.server is not None
            listener = Listener(runner.server, self._gate, log)
            url = await stack.enter_async_context(listener.listening(*self._address))
            facts = manager.about()
            if self._metrics is not None:
                page = partial(metrics_page, manager, self._health, log, listener)
                served = metrics_served(page, *self._metrics)
                facts["metrics"] = await stack.enter_async_context(served)
            log("listening", url=url, **facts)
            on_ready(url)
            while not self._stop.is_set():
                await self._sweep()
                with suppress(TimeoutError):
                    pause = min(_SWEEP_SECONDS, 3600 * (manager.settings.job_timeout or 1))
                    await asyncio.wait_for(self._stop.wait(), pause)
        log("stopped")
        return url

    def _start(self, key: JobKey) -> asyncio.Future[str | None]:
        if key not in self._running:
            future = asyncio.get_running_loop().run_in_executor(self._threads, self._work, key)
            future.add_done_callback(lambda _: self._running.pop(key))
            self._running[key] = future
        return self._running[key]

    def _work(self, key: JobKey) -> str | None:
        """Return why the step is postponed, if it is."""
        try:
            if not self._manager.stopping.is_set():
                self._manager.work(key)
        except Postponed as error:
            return str(error)
        except (SecureFairError, OSError) as error:  # the job stays queued for the next sweep
            self._log("error", job=key.job, detail=str(error))
            self._manager.stopping.wait(_SWEEP_SECONDS)
        return None

    async def _sweep(self) -> None:
        try:
            for key in await asyncio.to_thread(self._manager.sweep):
                self._start(key)
        except (SecureFairError, OSError) as error:
            self._health.records_usable = False
            self._log("error", detail=str(error))
        else:
            self._health.records_usable = True
