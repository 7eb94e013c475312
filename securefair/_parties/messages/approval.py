"""What a verifier's approval covers, and the TTP's and the audit's check of it (rule V-5)."""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import msgspec

from securefair._base.errors import PeerError
from securefair._parties.messages.identity import Card, Identity, digest
from securefair._parties.messages.sealing import Verified, verify
from securefair._parties.messages.statements import Statement
from securefair.core._headers import Approval, Totals, encode_header


class ContentDigest:
    """Passes on the parts that follow a header, and hashes each with its length."""

    def __init__(self, parts: Iterable[bytes] = ()) -> None:
        self._parts, self._state = iter(parts), hashlib.sha256()

    def add(self, part: bytes) -> None:
        self._state.update(len(part).to_bytes(8, "big"))
        self._state.update(part)

    def __iter__(self) -> Iterator[bytes]:
        for part in self._parts:
            self.add(part)
            yield part

    def finish(self) -> str:
        """Read what is left, and return the digest of all the parts."""
        deque(self, maxlen=0)
        return self._state.hexdigest()


def approval_digest(opened: str, step: int, header: Totals, content: str) -> str:
    """Return what a verifier signs. `opened` is the digest of the TTP's reply to the opening.

    That reply names the insurer, the TTP and the job, and fixes the layout and the scale.
    """
    plain = encode_header(msgspec.structs.replace(header, approval=None))
    return digest("approval", opened, str(step), plain, content)


def approve(
    verifier: Identity, opened: Statement, step: int, header: Totals, content: str
) -> Approval:
    """Sign for a request that has passed the check."""
    return Approval(content, verifier.sign(approval_digest(opened.digest, step, header, content)))


def is_approved(request: Statement, opened: Statement, verifier: Card) -> bool:
    """Return whether the verifier signed for this header, at this step of this job."""
    header = request.header
    if not isinstance(header, Totals) or header.approval is None:
        return False
    signed = approval_digest(opened.digest, request.route.step, header, header.approval.content)
    return verifier.signed(signed, header.approval.signature)


def verify_request(
    message: BinaryIO, admitted: Statement, *, sender: Card, recipient: Identity
) -> Verified:
    """Verify a stored request, and that its parts are those that its approval names, if any."""
    header, content = admitted.header, ContentDigest()
    approval = header.approval if isinstance(header, Totals) else None
    hash_part = content.add if approval else lambda part: None
    verified = verify(message, sender=sender, recipient=recipient, hash_part=hash_part)
    if approval and content.finish() != approval.content:
        raise PeerError("The verifier approved other ciphertexts than these. No sum was made.")
    if verified.statement != admitted:  # the approval's signature was checked on that one
        raise PeerError("The stored request is not the one that was admitted. Run the fit again.")
    return verified
