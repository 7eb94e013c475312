"""`ttp serve`: the desk behind HTTPS. The event loop only moves bytes, so it always answers."""

import asyncio
import json
import logging
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

from aiohttp import web

from securefair._errors import SecureFairError
from securefair._home import Home
from securefair._protocol.identity import Identity
from securefair._ttp.desk import Desk
from securefair._ttp.gate import Gate
from securefair._ttp.handlers import Handlers
from securefair._ttp.settings import Settings
from securefair._ttp.store import JobKey

_SWEEP_SECONDS = 5.0


def log(event: str, **fields: object) -> None:
    """Write one line of JSON to standard error. It holds no more than a transcript does."""
    line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "event": event, **fields}
    with suppress(OSError):  # a full disk under the log must not stop the answers
        sys.stderr.write(json.dumps(line) + "\n")
        sys.stderr.flush()


class _LibraryLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log("error", source=record.name, detail=self.format(record))


class _Queue:
    """Works on up to `size` jobs at a time, in order of arrival."""

    def __init__(self, desk: Desk, size: int) -> None:
        self._desk, self.threads = desk, ThreadPoolExecutor(size)
        self._running: dict[JobKey, asyncio.Future[None]] = {}

    def start(self, key: JobKey) -> asyncio.Future[None]:
        if key not in self._running:
            future = asyncio.get_running_loop().run_in_executor(self.threads, self._work, key)
            future.add_done_callback(lambda _: self._running.pop(key))
            self._running[key] = future
        return self._running[key]

    def _work(self, key: JobKey) -> None:
        try:
            if not self._desk.stopping.is_set():
                self._desk.work(key)
        except (SecureFairError, OSError) as error:  # the job stays queued for the next sweep
            log("error", job=key.job, detail=str(error))
            self._desk.stopping.wait(_SWEEP_SECONDS)


def serve(
    home: Home,
    identity: Identity,
    settings: Settings,
    *,
    host: str,
    port: int,
    max_running: int,
    on_ready: Callable[[str], None],
) -> str:
    """Answer until SIGTERM or SIGINT, and return the URL. Jobs in hand resume at the next start."""
    logging.basicConfig(handlers=[_LibraryLog()], level=logging.WARNING)
    desk = Desk(home, identity, settings, log)
    return asyncio.run(_serve(desk, host, port, max_running, on_ready))


async def _serve(
    desk: Desk, host: str, port: int, max_running: int, on_ready: Callable[[str], None]
) -> str:
    gate, queue, stop = Gate(desk.home, desk.identity), _Queue(desk, max_running), asyncio.Event()
    runner = web.AppRunner(
        Handlers(desk, gate, queue.start, log).application(),
        access_log=None,
        auto_decompress=False,
        lingering_time=3,
        keepalive_timeout=60,
        shutdown_timeout=2,
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await runner.setup()
    try:
        url = await _listen(runner, gate, host, port)
        log("listening", url=url, ttp=desk.home.card.name, budget=desk.settings.budget)
        on_ready(url)
        while not stop.is_set():
            await _sweep(desk, queue)
            with suppress(TimeoutError):
                pause = min(_SWEEP_SECONDS, desk.settings.job_timeout_seconds)
                await asyncio.wait_for(stop.wait(), pause)
    finally:
        desk.stopping.set()
        await runner.cleanup()
        await asyncio.to_thread(queue.threads.shutdown)
    log("stopped")
    return url


async def _listen(runner: web.AppRunner, gate: Gate, host: str, port: int) -> str:
    try:
        await web.TCPSite(runner, host, port, ssl_context=gate.listening_context).start()
    except OSError as error:
        raise SecureFairError(
            f"Could not listen on {host}:{port}: {error.strerror}. Give --listen another address."
        ) from error
    return f"https://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"


async def _sweep(desk: Desk, queue: _Queue) -> None:
    try:
        for key in await asyncio.to_thread(desk.sweep):
            queue.start(key)
    except (SecureFairError, OSError) as error:
        log("error", detail=str(error))
