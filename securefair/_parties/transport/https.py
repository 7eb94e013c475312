"""HTTPS between two cards: its routes, its TLS, and the insurer's end (rule M-17)."""

import ipaddress
import math
import secrets
import ssl
import tempfile
import time
import urllib.request
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import unquote

import msgspec
import urllib3
from cryptography.hazmat.primitives import serialization
from urllib3 import HTTPConnectionPool
from urllib3.exceptions import HTTPError, LocationParseError, NewConnectionError, ProxyError
from urllib3.util import Url

from securefair._base.errors import InputError, ReplyPending
from securefair._base.progress import task, tracked
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Card, Identity
from securefair._parties.messages.statements import Statement
from securefair._parties.transport import carrier
from securefair._parties.transport.carrier import BLOCK, Carrier, Undelivered

HEALTH = "/health"
MESSAGES = "/v1/messages"
REPLY = "/v1/jobs/{job}/replies/{step}"
# Headers by which an upload resumes: its statement's digest, and the bytes that it leaves out.
UPLOAD = "Securefair-Upload"
OFFSET = "Securefair-Offset"
BINARY = {"Content-Type": "application/octet-stream"}
# An address that has not answered yet is more likely wrong than down, so it gets less patience.
_FIRST_CONTACT_SECONDS = 8.0
# A party checks an upload before it acknowledges it. This is a slow machine's pace, in bytes.
_VERIFIED_PER_SECOND = 5e6
_SILENCE_SECONDS = 30.0
_STREAMED: dict[str, Any] = {"preload_content": False, "decode_content": False}
_KEPT = "The job is kept: run the same fit again"


class Notice(msgspec.Struct, frozen=True, omit_defaults=True):
    """The body of a response that is not a message. It is not signed, so it never ends a job."""

    status: Annotated[str, msgspec.Meta(max_length=4000)]
    max_bytes: int | None = None
    received: Annotated[int, msgspec.Meta(ge=0)] | None = None  # of the upload that was named
    room: int | None = None  # bytes left of the caller's quota


def tls_context(own: Identity | None, peers: Iterable[Card], *, server: bool) -> ssl.SSLContext:
    """Return TLS 1.3 with these peers alone. No authority and no host name is involved."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version, context.check_hostname = ssl.TLSVersion.TLSv1_3, False
    if server:
        context.verify_mode = ssl.CERT_OPTIONAL  # the health route is open to anonymous callers
        context.num_tickets = 0  # every connection shows its certificate anew
    for peer in peers:
        context.load_verify_locations(cadata=peer.certificate)
    if own is None:
        return context
    # The ssl module loads keys by path only, so the key touches the disk under a one-time password.
    password = secrets.token_hex(32).encode()
    key = serialization.load_der_private_key(own.secrets.tls, None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tls.pem")
        path.write_bytes(ssl.DER_cert_to_PEM_cert(own.card.certificate).encode() + key)
        context.load_cert_chain(path, password=password)
    return context


class HttpsCarrier(Carrier):
    """Talks to the holder of one card, at whatever host the URL names."""

    def __init__(self, url: str, home: HomeFolder, peer: Card, wait: float, timeout: float) -> None:
        super().__init__(url, home, peer, wait)
        parsed = _parsed(url)
        if not parsed.host or parsed.auth or parsed.query or parsed.path not in (None, "/"):
            raise InputError(f"{url} is no address of a {self._role}. Write https://HOST:PORT.")
        self._place, self._timeout = (parsed.host, parsed.port or 443), timeout
        self._context = tls_context(home.identity, [peer], server=False)
        self._proxy, self._reached = proxy_for(*self._place), False
        self._uploaded = self._downloaded = 0  # of the exchange in hand

    def greet(self) -> None:
        began = time.monotonic()
        while error := self._probe(self._context):
            self._give_up_if_due(error, time.monotonic() - began)
            time.sleep(0.5)

    def notify(self, note: bytes, statement: Statement) -> None:
        try:
            with self._pool(self._context) as pool:
                self._post(pool, [note], statement, start=0)
        except HTTPError as error:
            raise Undelivered(f"{self.address} could not be reached.") from error

    def _exchange(self, request: Path, statement: Statement, reply: Path) -> Iterator[str]:
        deadline, failing_since, pause = time.monotonic() + self._wait, math.inf, 0.1
        self._uploaded = self._downloaded = 0
        with self._pool(self._context) as pool, task(f"Exchanging with the {self._role}"):
            while True:
                before = self._uploaded + self._downloaded
                try:
                    if self._advance(pool, request, statement, reply):
                        break
                    failing_since, pause = math.inf, 0.1
                except HTTPError as error:
                    if self._uploaded + self._downloaded > before:  # it breaks, but gets further
                        failing_since, pause = math.inf, 0.02
                    failing_since = min(failing_since, time.monotonic())
                    self._give_up_if_due(error, time.monotonic() - failing_since)
                    time.sleep(pause := min(2 * pause, 2.0))
                    continue
                if time.monotonic() >= deadline:
                    raise ReplyPending(f"{self.peer.name} is still working. {_KEPT} later.")
        yield self.address

    def _advance(
        self, pool: HTTPConnectionPool, request: Path, statement: Statement, reply: Path
    ) -> bool:
        """Ask for the reply, and upload only if the peer lacks the request. Return if it came."""
        path = REPLY.format(job=statement.route.job, step=statement.route.step)
        headers = {UPLOAD: statement.digest}
        if self._downloaded:
            headers["Range"] = f"bytes={self._downloaded}-"
        response = pool.request("GET", path, headers=headers, **_STREAMED)
        self._reached = True
        if response.status in (200, 206):
            with reply.open("wb" if response.status == 200 else "ab") as out:
                try:
                    limit = carrier.MAX_REPLY_BYTES - out.tell()
                    if not carrier.copy_limited(response.read1, out, limit):
                        raise Undelivered(f"{self.peer.name} sent too large a reply. {_KEPT}.")
                finally:
                    self._downloaded = out.tell()
            return True
        notice = self._notice(response, expected=(202, 404))
        if response.status == 404:
            self._upload(pool, request, statement, notice)
        return False

    def _upload(
        self, pool: HTTPConnectionPool, request: Path, statement: Statement, notice: Notice
    ) -> None:
        if notice.max_bytes and statement.size > notice.max_bytes:
            raise Undelivered(
                f"The request has {statement.size / 2**20:,.1f} MiB, and {self.peer.name} takes up "
                f"to {notice.max_bytes / 2**20:,.1f} MiB. {_KEPT} when its operator has raised "
                "--max-message, or fit fewer rows or columns."
            )
        self._uploaded = start = min(notice.received or 0, statement.size)
        left = statement.size - start
        if notice.room is not None and left > notice.room:
            raise Undelivered(
                f"The request needs {left / 2**20:,.1f} MiB, and this insurer's quota at "
                f"{self.peer.name} has {notice.room / 2**20:,.1f} MiB left. {_KEPT} when other "
                "jobs have ended, or the operator has raised --quota."
            )
        with request.open("rb") as stream:
            stream.seek(start)
            blocks = iter(lambda: stream.read(BLOCK), b"")
            body = tracked(f"Sending to the {self._role}", blocks, math.ceil(left / BLOCK))
            self._post(pool, body, statement, start)

    def _post(
        self, pool: HTTPConnectionPool, body: Iterable[bytes], statement: Statement, start: int
    ) -> None:
        headers = {UPLOAD: statement.digest, OFFSET: str(start)}
        headers |= {"Content-Length": str(statement.size - start), **BINARY}
        silence = _SILENCE_SECONDS + statement.size / _VERIFIED_PER_SECOND
        timeout = urllib3.Timeout(connect=_SILENCE_SECONDS, read=silence)
        response = pool.request(
            "POST", MESSAGES, body=body, headers=headers, timeout=timeout, **_STREAMED
        )
        self._notice(response, expected=(202,))

    def _notice(self, response: urllib3.BaseHTTPResponse, *, expected: tuple[int, ...]) -> Notice:
        try:
            notice = msgspec.json.decode(response.read(2**16), type=Notice)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            response.close()
            raise Undelivered(
                f"{self.peer.name} answered with status {response.status}, in a form that is not "
                f"known here. {_KEPT} when both parties have the same release of securefair."
            ) from None
        if response.status in (408, 409, 429, 503):
            raise HTTPError(notice.status)  # like a broken line, another try may cure it
        if response.status not in expected:
            raise Undelivered(
                f"{self.peer.name} turned the message away. {notice.status} {_KEPT} when that is "
                "settled, or drop the job with `securefair jobs --abandon`."
            )
        return notice

    def _give_up_if_due(self, error: Exception, failing_for: float) -> None:
        cause = error.args[0] if error.args else error
        if isinstance(cause, ssl.SSLCertVerificationError):
            raise Undelivered(
                f"{self.address} does not hold the card of {self.peer.name}, so nothing was sent. "
                "Check the address, and that no proxy opens TLS on the way."
            ) from error
        unreached = isinstance(error, NewConnectionError | ProxyError)
        if not self._reached and not unreached and self._shut_out():
            own = self.home.card
            raise Undelivered(
                f"{self.peer.name} is up, but does not trust the card of {own.name} "
                f"({own.fingerprint[:16]}). Ask its operator to run `securefair trust` on it."
            ) from error
        if failing_for >= min(self._timeout, math.inf if self._reached else _FIRST_CONTACT_SECONDS):
            reason = str(error.__cause__ or error).rstrip(".")
            via = "" if self._proxy is None else f" through the proxy {self._proxy.netloc}"
            check = "" if self._proxy is None else "Check HTTPS_PROXY and NO_PROXY. "
            # Exit code 3 for a verifier (rule V-9). Programs rely on 1 for a TTP.
            raise (ReplyPending if self.peer.role == "verifier" else Undelivered)(
                f"{self.peer.name} is not available at {self.address}{via} ({reason}). {check}"
                f"{_KEPT} when the service is up."
            ) from error

    def _shut_out(self) -> bool:
        """A refused certificate looks like a dropped line, unless anonymous callers get through."""
        anonymous = tls_context(None, [self.peer], server=False)
        return self._probe(anonymous) is None and self._probe(self._context) is not None

    def _probe(self, context: ssl.SSLContext) -> HTTPError | None:
        """Return why the health route gives no answer. Even "unwell" is one."""
        try:
            with self._pool(context) as pool:
                pool.request("GET", HEALTH, timeout=5, **_STREAMED)
        except HTTPError as error:
            return error
        return None

    def _pool(self, context: ssl.SSLContext) -> HTTPConnectionPool:
        """A proxy is asked to CONNECT, so TLS still runs from card to card inside."""
        options: dict[str, Any] = {"ssl_context": context, "assert_hostname": False}
        options |= {"retries": False, "timeout": _SILENCE_SECONDS}
        if (proxy := self._proxy) is None:
            return urllib3.HTTPSConnectionPool(*self._place, **options)
        user, _, password = unquote(proxy.auth or "", "latin-1").partition(":")  # as bytes
        login = urllib3.make_headers(proxy_basic_auth=f"{user}:{password}") if proxy.auth else None
        url = Url(proxy.scheme, host=proxy.host, port=proxy.port).url
        manager = urllib3.ProxyManager(url, proxy_headers=login, **options)
        return manager.connection_from_host(*self._place, "https")


def _parsed(url: str) -> Url:
    try:
        return urllib3.util.parse_url(url)
    except LocationParseError:
        return Url()


def proxy_for(host: str, port: int) -> Url | None:
    """Return the proxy that HTTPS_PROXY names, unless NO_PROXY exempts this host."""
    proxies = urllib.request.getproxies_environment()
    named, exempt = proxies.get("https"), proxies.get("no", "")
    if not named or urllib.request.proxy_bypass(f"{host}:{port}") or _is_listed(host, exempt):
        return None
    proxy = _parsed(named if "://" in named else f"http://{named}")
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
