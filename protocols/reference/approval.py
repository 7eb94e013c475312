"""A verifier's approval, from rule V-5 alone. It prints vectors/verifier.json."""

import hashlib
import json

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey


def hashed(fields: list[bytes]) -> str:
    """SHA-256 over fields, each preceded by its length in 8 bytes."""
    return hashlib.sha256(b"".join(len(f).to_bytes(8, "big") + f for f in fields)).hexdigest()


def to_sign(opened: str, step: int, header: str, parts: list[str]) -> str:
    """`header` is the request's, without `approval`. `parts` are in hex."""
    content = hashed([bytes.fromhex(part) for part in parts])
    return hashed(
        [f.encode() for f in ("securefair approval 1", opened, str(step), header, content)]
    )


def vectors() -> dict[str, object]:
    """One approval, and requests that it must not serve. The keys are throwaway test keys."""
    named, other = (Ed25519PrivateKey.from_private_bytes(bytes([n]) * 32) for n in (1, 2))
    header = '{"kind":"totals","parameters":"test","width":3,"shared":true,"portion":0.5}'
    request = {"opened": "ab" * 32, "step": 1, "header": header, "parts": ["0001", "02"]}
    signed = bytes.fromhex(to_sign(**request))
    approved = request | {"signature": named.sign(signed).hex()}
    return {
        "signing_key": named.public_key().public_bytes_raw().hex(),
        "digest": signed.hex(),
        "approved": approved,
        "refused_by_V-6": {
            "other bytes": {"parts": ["0001", "03"]},
            "the same bytes, cut elsewhere": {"parts": ["00", "0102"]},
            "another step": {"step": 2},
            "another job": {"opened": "cd" * 32},
            "another scale": {"header": header.replace("0.5", "0.25")},
            "another layout": {"header": header.replace("true", "false")},
            "another verifier": {"signature": other.sign(signed).hex()},
        },
    }


if __name__ == "__main__":
    print(json.dumps(vectors(), indent=1))
