"""The package against the published vectors of an approval (rules V-5 and V-6)."""

import json
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest

from securefair._parties.messages.approval import ContentDigest, is_approved
from securefair._parties.messages.identity import new_identity
from securefair.core._headers import Approval, decode_header

VECTORS = json.loads((Path(__file__).parents[2] / "protocols/vectors/verifier.json").read_text())
CASES = {"approved": {}, **VECTORS["refused_by_V-6"]}


@pytest.mark.parametrize("name", CASES)
def test_an_approval_serves_its_own_request_alone(name):
    case, key = VECTORS["approved"] | CASES[name], bytes.fromhex(VECTORS["signing_key"])
    verifier = msgspec.structs.replace(new_identity("verifier", "V").card, signing_key=key)
    header = decode_header(case["header"].encode())
    content = ContentDigest(map(bytes.fromhex, case["parts"])).finish()
    header = msgspec.structs.replace(header, approval=Approval(content, case["signature"]))
    request = SimpleNamespace(header=header, route=SimpleNamespace(step=case["step"]))
    opened = SimpleNamespace(digest=case["opened"])
    assert is_approved(request, opened, verifier) == (name == "approved")
