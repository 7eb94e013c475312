"""The survey's page, and the public service that shows it and takes the reports."""

import asyncio
import base64
import hashlib
import logging
import math
import re
import sqlite3
import ssl
import time
import tomllib
from collections import Counter
from contextlib import AsyncExitStack
from decimal import Decimal
from importlib.resources import files

import jinja2
from aiohttp import web

from securefair._base.errors import InputError, SecureFairError, setting
from securefair._base.files import PathLike
from securefair._parties.collector.surveys import Form, Link, State, open_surveys
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import digest
from securefair._parties.transport import connections
from securefair._parties.transport.connections import Listener, Server

_BODY_SECONDS = 10.0
_STATUS = {"open": 200, "thanks": 200, "used": 200, "unknown": 404, "withdrawn": 410, "closed": 410}


def _source(name: str) -> str:
    return (files(__package__) / "page" / name).read_text("utf-8")


def _hash(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


_SCRIPT, _STYLE = _source("survey.js"), _source("survey.css")
_PAGE = jinja2.Template(_source("survey.html"), autoescape=True, trim_blocks=True)
WORDING: dict[str, dict[str, str]] = tomllib.loads(_source("wording.toml"))
SCRIPT_HASH = _hash(_SCRIPT)
_HEADERS = {
    "Content-Security-Policy": f"default-src 'none'; script-src '{SCRIPT_HASH}'; "
    f"style-src '{_hash(_STYLE)}'; connect-src 'self'; img-src data:; form-action 'none'; "
    "base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex",
    "Server": "securefair",
}


def check_wording(form: Form) -> None:
    """Refuse texts that the page has no place for, and a language that lacks some."""
    if unknown := [key for key in form.wording if key not in {"name", *WORDING["en"]}]:
        raise InputError(f"The page has no text {unknown[0]!r}. It has {', '.join(WORDING['en'])}.")
    if unknown := [group for group in form.group_text if group not in form.groups]:
        raise InputError(
            f"{setting('group_text')} names {unknown[0]!r}. Choose from {', '.join(form.groups)}."
        )
    for key, text in (*form.wording.items(), *form.group_text.items()):
        if not isinstance(text, str) or len(text) > 2000 or not (text.strip() or key == "purpose"):
            raise InputError(f"The wording of {key!r} must be a text of 1 to 2,000 characters.")
    if "noise" in form.wording and not re.search("{(kept|swapped)}", form.wording["noise"]):
        raise InputError("The wording of 'noise' must give the odds, as {kept} or {swapped}.")
    known = WORDING.get(form.language.partition("-")[0], {"purpose": ""})
    if lacking := [key for key in WORDING["en"] if key not in known | form.wording]:
        raise InputError(
            f"The page comes in {', '.join(WORDING)}. For {form.language!r}, give "
            f"{setting('wording')} these texts too: {', '.join(lacking)}."
        )


def render(form: Form, collector: str, state: str, person: bytes = b"") -> str:
    """Return the question for an open link, or else why there is none (rule SV-4)."""
    text = WORDING.get(form.language.partition("-")[0], WORDING["en"]) | form.wording
    swapped = Decimal(f"{100 * (1 - form.keep_probability):.3g}")  # never rounded to nothing
    values = {"name": text.get("name", collector), "attribute": form.attribute}
    for key, odds in (("kept", 100 - swapped), ("swapped", swapped)):
        values[key] = f"{odds:f}".replace(".", text["decimal_mark"])
    filled = re.compile("{(name|attribute|kept|swapped)}").sub
    return _PAGE.render(
        form=form,
        state=state,
        text={key: filled(lambda found: values[found[1]], each) for key, each in text.items()},
        kept=min(round(100 - swapped), 99),
        threshold=math.floor(form.keep_probability * 2**53),
        # Every link of one person names the same draw on a device.
        person=digest("draw", person, form.attribute)[:32],
        script=_SCRIPT,
        style=_STYLE,
    )


def _reply(status: int, text: str, kind: str = "text/plain") -> web.Response:
    response = web.Response(status=status, text=text, content_type=kind, headers=_HEADERS)
    response.force_close()  # a connection has a short life, which must not end in a later request
    return response


def _tls(certificate: PathLike | None, key: PathLike | None) -> ssl.SSLContext | None:
    if certificate is None and key is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate or "", key, password="")
    except OSError as error:
        raise InputError(
            f"Could not load the certificate: {error.strerror}. Give {setting('tls_cert')} and "
            f"{setting('tls_key')} as PEM files that belong together, with no password."
        ) from error
    return context


class SurveyService(Server):
    """Serves every survey of a home (rules SV-6 and SV-10). Changes take effect at once."""

    def __init__(
        self,
        home: HomeFolder,
        listen: str,
        *,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        allow_plain_http: bool = False,
        max_rate: int = 2000,
    ) -> None:
        super().__init__()
        context = _tls(tls_cert, tls_key)
        self._home, self._listener = home, Listener(listen, "listen", self._log, context)
        if not (context or allow_plain_http or connections.is_loopback(self._listener.host)):
            raise InputError(
                f"Plain HTTP on {listen} would let the network read reported groups and change the "
                f"script. Listen on 127.0.0.1 behind a proxy, or give {setting('tls_cert')}. If "
                f"only your proxy can reach this address, add {setting('allow_plain_http', True)}."
            )
        self._max_rate, self._second = max_rate, 0
        self._requests: Counter[str | None] = Counter()  # by address, in this second alone
        self._waiting: list[tuple[str, int, asyncio.Future[State | None]]] = []
        self._writing = asyncio.Lock()

    def _start(self, stack: AsyncExitStack) -> tuple[str, dict[str, object]]:
        self._reader = stack.enter_context(open_surveys(self._home, create=True))
        self._writer = stack.enter_context(open_surveys(self._home))
        stack.push_async_callback(asyncio.get_running_loop().shutdown_default_executor)
        silent = logging.Logger("survey", logging.CRITICAL)  # aiohttp's lines quote requests
        url = self._listener.listen(stack, self._guard, logger=silent, lingering_time=1)
        return url, {"script": SCRIPT_HASH}

    async def _guard(self, request: web.BaseRequest) -> web.Response:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._requests = second, Counter()
        self._requests[request.remote] += 1
        if self._requests[request.remote] > self._max_rate:
            return _reply(429, "Too many requests. Please try again in a moment.")
        try:
            return await self._respond(request)
        except (TimeoutError, ConnectionError, asyncio.IncompleteReadError):
            return _reply(408, "The request stalled or broke off.")
        except Exception as error:
            self._log_fault(error)
            return _reply(503, "The survey cannot be reached just now. Please try again later.")

    def _log_fault(self, error: Exception) -> None:
        harmless = isinstance(error, SecureFairError | sqlite3.Error)  # these quote no request
        self._log("error", detail=str(error) if harmless else type(error).__name__)

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD", "POST"):
            return _reply(405, "Open the link in a browser.")
        token = request.path.rstrip("/").rpartition("/")[2]  # a proxy may keep its own prefix
        if token == "health":
            trouble = await asyncio.to_thread(connections.disk_trouble, self._home.path)
            return _reply(503 if trouble else 200, trouble or "ok")
        link = self._reader.link(token)
        if request.method == "POST":
            return await self._receive(request, token, link)
        state, person = (link.state, link.person) if link else ("unknown", b"")
        form = link.form if link else next(iter(self._reader.forms()), Form("", [], 1))
        page = render(form, self._home.card.name, state, person)
        return _reply(_STATUS[state], page, "text/html")

    async def _receive(
        self, request: web.BaseRequest, token: str, link: Link | None
    ) -> web.Response:
        if (size := request.content_length or 0) != 2:
            return _reply(413 if size > 2 else 400, "A reported group is two digits.")
        body = await asyncio.wait_for(request.content.readexactly(2), _BODY_SECONDS)
        if link is None:
            return _reply(404, "unknown")
        if not body.isdigit() or int(body) >= len(link.form.groups):
            return _reply(400, "A reported group is the number of a group.")
        found = await self._store(token, int(body)) if link.state == "open" else link.state
        if found is None:
            return _reply(503, "The response could not be saved. Please try again later.")
        outcome = "thanks" if found == "open" else found
        return _reply(_STATUS[outcome], outcome)

    async def _store(self, token: str, report: int) -> State | None:
        """Return the link's earlier state once the report is on disk, or None if it is not.

        Reports that arrive during one write share the next, so a slow disk does not set the rate.
        """
        done: asyncio.Future[State | None] = asyncio.get_running_loop().create_future()
        self._waiting.append((token, report, done))
        async with self._writing:
            if not done.done():
                batch, self._waiting = self._waiting, []
                states: list[State | None] = [None] * len(batch)
                try:
                    answers = [each[:2] for each in batch]
                    states = [*await asyncio.to_thread(self._writer.receive, answers)]
                except Exception as error:
                    self._log_fault(error)
                for (*_, future), state in zip(batch, states, strict=True):
                    future.set_result(state)
        return done.result()
