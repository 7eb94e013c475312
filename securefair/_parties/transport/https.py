"""The insurer's side of HTTPS. protocols/messages.md lists the routes."""

import base64
import ipaddress
import math
import ssl
import time
import urllib.request
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote_to_bytes

import msgspec
import urllib3
from urllib3.exceptions import HTTPError, LocationParseError, NewConnectionError, ProxyError
from urllib3.util import Url

from securefair._base.errors import InputError, ReplyPending
from securefair._base.progress import Advance, task
from securefair._parties.messages.identity import ROLE_NAMES, Card, Identity
from securefair._parties.messages.statements import Statement
from securefair._parties.transport.carrier import (
    BLOCK,
    HEALTH,
    MAX_REPLY_BYTES,
    MESSAGES,
    OFFSET,
    REPLY,
    UPLOAD,
    Notice,
    Undelivered,
    client_context,
    copy_limited,
)

# An address that has not answered yet is more likely wrong than down, so it gets less patience.
_FIRST_CONTACT_SECONDS = 8.0
# A party checks an upload before it acknowledges it. This is a slow machine's pace, in bytes.
_VERIFIED_PER_SECOND = 5e6
_SILENCE_SECONDS = 30.0
_KEPT = "The job is kept: run the same fit again"


class _Passing(Exception):
    """A failure that another try may cure."""


def _blocks(stream: BinaryIO, advance: Advance) -> Iterator[bytes]:
    while block := stream.read(BLOCK):
        yield block
        advance()


class HttpsCarrier:
    """Talks to the holder of one card, at whatever host the URL names."""

    def __init__(
        self, url: str, *, identity: Identity, peer: Card, timeout: float, wait: float
    ) -> None:
        self._role = ROLE_NAMES[peer.role]
        try:
            parsed = urllib3.util.parse_url(url)
        except LocationParseError:
            parsed = urllib3.util.Url()
        if not parsed.host or parsed.auth or parsed.query or parsed.path not in (None, "/"):
            raise InputError(
                f"{url} is not the address of a {self._role}. Write https://HOST:PORT."
            )
        self.address, self._place = url, (parsed.host, parsed.port or 443)
        self._identity, self._peer, self._timeout, self._wait = identity, peer, timeout, wait
        self._context = client_context(peer, identity)
        self._proxy = proxy_for(*self._place)
        self._reached = False
        self._uploaded = self._downloaded = 0  # of the exchange in hand

    def greet(self) -> None:
        """See `Carrier`."""
        began = time.monotonic()
        with self._pool(self._context) as pool:
            while True:
                try:
                    pool.request("GET", HEALTH, timeout=5, preload_content=False)
                    return
                except HTTPError as error:
                    self._give_up_if_due(error, time.monotonic() - began)
                    time.sleep(0.5)

    def exchange(self, request: Path, statement: Statement, reply: Path) -> Iterator[str]:
        """See `Carrier`."""
        self._fetch(request, statement, reply)
        yield self.address

    def _fetch(self, request: Path, statement: Statement, reply: Path) -> None:
        deadline, failing_since, pause = time.monotonic() + self._wait, math.inf, 0.1
        self._uploaded = self._downloaded = 0
        with self._pool(self._context) as pool, task(f"Waiting for the {self._role}"):
            while True:
                before = self._uploaded + self._downloaded
                try:
                    if self._advance(pool, request, statement, reply):
                        return
                    failing_since, pause = math.inf, 0.1
                except (HTTPError, _Passing) as error:
                    if self._uploaded + self._downloaded > before:  # it breaks, but gets further
                        failing_since, pause = math.inf, 0.02
                    failing_since = min(failing_since, time.monotonic())
                    self._give_up_if_due(error, time.monotonic() - failing_since)
                    time.sleep(pause := min(2 * pause, 2.0))
                    continue
                if time.monotonic() >= deadline:
                    raise ReplyPending(f"{self._peer.name} is still working. {_KEPT} later.")

    def notify(self, note: bytes, statement: Statement) -> None:
        """See `Carrier`."""
        try:
            with self._pool(self._context) as pool:
                self._post(pool, [note], len(note), {})
        except (HTTPError, _Passing) as error:
            raise Undelivered(f"{self.address} could not be reached.") from error

    def _pool(self, context: ssl.SSLContext) -> urllib3.HTTPSConnectionPool:
        options: dict[str, Any] = {
            "ssl_context": context,
            "assert_hostname": False,
            "retries": False,
            "timeout": urllib3.Timeout(connect=_SILENCE_SECONDS, read=_SILENCE_SECONDS),
        }
        if self._proxy is None:
            return urllib3.HTTPSConnectionPool(*self._place, **options)
        return tunnelled(self._proxy, *self._place, options)

    def _advance(
        self, pool: urllib3.HTTPSConnectionPool, request: Path, statement: Statement, reply: Path
    ) -> bool:
        """Ask for the reply, and upload only if the TTP lacks the request. Return if it came."""
        path = REPLY.format(job=statement.route.job, step=statement.route.step)
        named = {UPLOAD: statement.digest}
        rest = {"Range": f"bytes={self._downloaded}-"} if self._downloaded else {}
        response = pool.request(
            "GET", path, headers=named | rest, preload_content=False, decode_content=False
        )
        self._reached = True
        if response.status in (200, 206):
            with reply.open("wb" if response.status == 200 else "ab") as out:
                try:
                    if not copy_limited(response.read1, out, MAX_REPLY_BYTES - out.tell()):
                        raise Undelivered(f"{self._peer.name} sent too large a reply. {_KEPT}.")
                finally:
                    self._downloaded = out.tell()
            return True
        notice = self._notice(response, expected=(202, 404))
        if response.status == 404:
            if statement.size > (notice.max_bytes or math.inf):
                raise Undelivered(
                    f"The request has {statement.size / 2**20:,.1f} MiB, and {self._peer.name} "
                    f"takes up to {(notice.max_bytes or 0) / 2**20:,.1f} MiB. {_KEPT} when its "
                    "operator has raised --max-message, or fit fewer rows or columns."
                )
            self._uploaded = start = min(notice.received or 0, statement.size)
            left = statement.size - start
            if notice.room is not None and left > notice.room:
                raise Undelivered(
                    f"The request needs {left / 2**20:,.1f} MiB, and this insurer's quota at "
                    f"{self._peer.name} has {notice.room / 2**20:,.1f} MiB left. {_KEPT} when "
                    "other jobs have ended, or the operator has raised --quota."
                )
            blocks = math.ceil(left / BLOCK)
            sending = task(f"Sending to the {self._role}", blocks)
            with request.open("rb") as stream, sending as advance:
                stream.seek(start)
                self._post(
                    pool, _blocks(stream, advance), left, named | {OFFSET: str(start)}, start
                )
        return False

    def _post(
        self,
        pool: urllib3.HTTPSConnectionPool,
        body: Iterable[bytes],
        size: int,
        headers: dict[str, str],
        start: int = 0,
    ) -> None:
        silence = _SILENCE_SECONDS + (start + size) / _VERIFIED_PER_SECOND
        response = pool.request(
            "POST",
            MESSAGES,
            body=body,
            headers=headers
            | {"Content-Length": str(size), "Content-Type": "application/octet-stream"},
            timeout=urllib3.Timeout(connect=_SILENCE_SECONDS, read=silence),
            preload_content=False,
            decode_content=False,
        )
        self._notice(response, expected=(202,))

    def _notice(self, response: urllib3.BaseHTTPResponse, *, expected: tuple[int, ...]) -> Notice:
        try:
            notice = msgspec.json.decode(response.read(2**16), type=Notice)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            response.close()
            raise Undelivered(
                f"{self._peer.name} answered with status {response.status}, in a form that is not "
                f"known here. {_KEPT} when both parties have the same release of securefair."
            ) from None
        if response.status in (408, 409, 429, 503):
            raise _Passing(notice.status)
        if response.status not in expected:
            raise Undelivered(
                f"{self._peer.name} turned the message away. {notice.status} {_KEPT} when that is "
                "settled, or drop the job with `securefair jobs --abandon`."
            )
        return notice

    def _give_up_if_due(self, error: Exception, failing_for: float) -> None:
        cause = error.args[0] if error.args else error
        if isinstance(cause, ssl.SSLCertVerificationError):
            raise Undelivered(
                f"{self.address} does not hold the card of {self._peer.name}, so nothing was sent. "
                "Check the address, and that no proxy opens TLS on the way."
            ) from error
        unreached = isinstance(error, NewConnectionError | ProxyError)
        if not self._reached and not unreached and self._shut_out():
            own = self._identity.card
            raise Undelivered(
                f"{self._peer.name} is up, but does not trust the card of {own.name} "
                f"({own.fingerprint[:16]}). Ask its operator to run `securefair trust` on it."
            ) from error
        if failing_for >= min(self._timeout, math.inf if self._reached else _FIRST_CONTACT_SECONDS):
            reason = str(error.__cause__ or error).rstrip(".")
            via = "" if self._proxy is None else f" through the proxy {self._proxy.netloc}"
            check = "" if self._proxy is None else "Check HTTPS_PROXY and NO_PROXY. "
            # Exit code 3 for a verifier (rule V-9). Programs rely on 1 for a TTP.
            raise (ReplyPending if self._peer.role == "verifier" else Undelivered)(
                f"{self._peer.name} is not available at {self.address}{via} ({reason}). {check}"
                f"{_KEPT} when the service is up."
            ) from error

    def _shut_out(self) -> bool:
        """A refused certificate looks like a dropped line, unless anonymous callers get through."""
        return self._answers(client_context(self._peer, None)) and not self._answers(self._context)

    def _answers(self, context: ssl.SSLContext) -> bool:
        try:
            with self._pool(context) as pool:
                pool.request("GET", HEALTH, timeout=5, preload_content=False)
            return True  # even "unwell" is an answer
        except HTTPError:
            return False


# HTTPS_PROXY. The proxy is asked to CONNECT, so TLS still runs from card to card inside.


def proxy_for(host: str, port: int) -> Url | None:
    """Return the proxy that the environment names for this TTP, unless NO_PROXY exempts it."""
    proxies = urllib.request.getproxies_environment()
    named, exempt = proxies.get("https"), proxies.get("no", "")
    if not named or urllib.request.proxy_bypass(f"{host}:{port}") or _is_listed(host, exempt):
        return None
    try:
        proxy = urllib3.util.parse_url(named if "://" in named else f"http://{named}")
    except LocationParseError:
        proxy = Url()
    if proxy.scheme not in ("http", "https") or not proxy.host:
        # The value may hold a password, so it is not repeated.
        raise InputError(
            "HTTPS_PROXY is not the address of an HTTP proxy. Write http://HOST:PORT, with "
            "USER:PASSWORD@ before the host if it needs them; or list the TTP in NO_PROXY."
        )
    return proxy


def _is_listed(host: str, exempt: str) -> bool:
    """Match what curl does and urllib does not: IPv6, ranges, and a name's final dot."""
    host = host.strip("[]").rstrip(".").lower()
    for entry in exempt.lower().replace(",", " ").split():
        with suppress(ValueError):
            address = ipaddress.ip_address(host)
            with suppress(ValueError):
                if address in ipaddress.ip_network(entry, strict=False):
                    return True
            continue
        if f".{host}".endswith(f".{entry.strip('.')}"):
            return True
    return False


def tunnelled(
    proxy: Url, host: str, port: int, options: dict[str, Any]
) -> urllib3.HTTPSConnectionPool:
    """Return a pool whose connections pass through the proxy."""
    user, _, password = (proxy.auth or "").partition(":")
    login = base64.b64encode(unquote_to_bytes(f"{user}:{password}")).decode()
    manager = urllib3.ProxyManager(
        Url(proxy.scheme, host=proxy.host, port=proxy.port).url,
        proxy_headers={"Proxy-Authorization": f"Basic {login}"} if proxy.auth else None,
        **options,
    )
    pool = manager.connection_from_host(host, port, "https")
    assert isinstance(pool, urllib3.HTTPSConnectionPool)
    return pool
