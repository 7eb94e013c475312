"""init, trust and distrust (rule M-2)."""

import json
import stat
import weakref
from pathlib import Path

import msgspec
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

import securefair as sf
from securefair._parties.home import HomeFolder
from securefair._parties.messages.identity import Identity, encode_card, self_signed


def init(cli, home, *flags, code=0):
    return cli("init", "--role", "ttp", "--name", "T", "--home", home, "--json", *flags, code=code)


def test_a_home_is_private_and_its_card_holds_no_secret(world, cli):
    made = init(cli, "new").json
    assert stat.S_IMODE(Path("new").stat().st_mode) == 0o700
    assert stat.S_IMODE(Path("new/keys.json").stat().st_mode) == 0o600
    assert made["fingerprint"] == HomeFolder("new").card.fingerprint
    secrets = json.loads(Path("new/keys.json").read_text())["keys"]["secrets"]
    public = Path("new/card.json").read_text() + Path("new/transcript.jsonl").read_text()
    assert len(secrets) == 5
    assert not any(secret in public for secret in secrets.values())


def test_init_never_replaces_keys_or_takes_over_a_folder(world, cli):
    keys = Path("ttp/keys.json").read_bytes()
    assert "already a home" in init(cli, "ttp", code=2).err
    assert Path("ttp/keys.json").read_bytes() == keys
    assert "not empty" in init(cli, ".", code=2).err


@pytest.mark.parametrize("name", ["", " padded", "two\nlines", "\x1b[31m", "x" * 101])
def test_a_name_that_could_mislead_is_refused(world, cli, name):
    cli("init", "--role", "ttp", "--name", name, "--home", "new", code=2)
    assert not Path("new").exists()


def test_a_passphrase_guards_the_keys_but_not_the_audit(world, cli, monkeypatch):
    assert "SECUREFAIR_PASSPHRASE" in init(cli, "new", "--passphrase", code=2).err
    monkeypatch.setenv("SECUREFAIR_PASSPHRASE", "caf\u00e9 horse")
    assert init(cli, "new", "--passphrase").json["passphrase"]
    signing = msgspec.to_builtins(
        HomeFolder("new", passphrase="cafe\u0301 horse").unlock().secrets
    )["signing"]
    assert signing not in Path("new/keys.json").read_text()
    trust = ("trust", "insurer/card.json", "--home", "new")
    cli(*trust)
    monkeypatch.setenv("SECUREFAIR_PASSPHRASE", "another")
    assert "does not open" in cli(*trust, code=2).err
    monkeypatch.delenv("SECUREFAIR_PASSPHRASE")
    assert "under a passphrase" in cli(*trust, code=2).err
    assert [peer["name"] for peer in world.audit("new")["trusted"]] == ["The insurer"]


def test_a_mistyped_passphrase_is_asked_for_again(world):
    sf.Home.create("new", role="ttp", name="New", passphrase="horse")
    home = sf.Home("new", passphrase=iter(["hrose", "horse"]).__next__)
    with pytest.raises(sf.InputError, match="does not open"):
        home.trust(sf.Home("insurer"))
    for peer in ("insurer", "collector"):  # and the right one only once
        home.trust(sf.Home(peer))
    assert len(world.audit("new")["trusted"]) == 2


def test_a_typed_passphrase_is_asked_for_once_and_then_dropped(world):
    class Typed(str):
        """Unlike plain text, it can be watched."""

    def ask():
        asked.append(weakref.ref(typed := Typed("horse")))
        return typed

    asked = []
    sf.Home.create("new", role="collector", name="New", passphrase="horse")
    home = HomeFolder("new", passphrase=ask)
    assert home.unlock() == HomeFolder(home).unlock()
    assert [each() for each in asked] == [None]
    sf.replace_keys("new", new_home="newer", passphrase=ask)
    assert len(asked) == 2
    HomeFolder("newer", passphrase="horse").unlock()
    assert HomeFolder("newer").has_passphrase()


def test_trust_checks_the_fingerprint_in_any_spelling(world, cli):
    init(cli, "new")
    trust, right = ("trust", "insurer/card.json", "--home", "new"), world.home("insurer").card
    for wrong in (world.home("collector").card.fingerprint, right.fingerprint[:16], ""):
        cli(*trust, "--fingerprint", wrong, code=1)
    assert HomeFolder("new").peers() == []
    spaced = ":".join(right.fingerprint[at : at + 4] for at in range(0, 64, 4)).upper()
    assert cli(*trust, "--fingerprint", spaced).err == ""
    assert "not checked" in cli(*trust).err
    assert HomeFolder("new").peers() == [right]


@pytest.mark.parametrize(
    ("change", "code", "said"),
    [
        ({"name": "Another"}, 1, "was changed"),
        ({"role": "collector"}, 1, "was changed"),
        ({"version": 2}, 2, "upgrade securefair"),
        ({"signing_key": "AAAA"}, 2, "damaged"),
    ],
)
def test_an_edited_card_is_refused(world, cli, change, code, said):
    init(cli, "new")
    card = json.loads(Path("insurer/card.json").read_text())
    Path("edited.json").write_text(json.dumps(card | change))
    assert said in cli("trust", "edited.json", "--home", "new", code=code).err


def trust_remade(cli, **fields):
    """Offer the TTP a card that its owner signed with these fields, and return the refusal."""
    other = HomeFolder(sf.Home.create("other", role="insurer", name="Other")).unlock()
    card = msgspec.structs.replace(other.card, **fields)
    signature = Identity(card, other.secrets).sign(card.fingerprint)
    Path("c.json").write_bytes(encode_card(msgspec.structs.replace(card, signature=signature)))
    return cli("trust", "c.json", "--home", "ttp", code=1).err


def test_a_card_with_a_borrowed_certificate_is_refused(world, cli):
    certificate = world.home("insurer").card.certificate
    assert "holds a key of The insurer" in trust_remade(cli, certificate=certificate)


def test_a_second_certificate_for_a_trusted_key_is_refused(world, cli):
    key = serialization.load_der_private_key(world.identity("insurer").secrets.tls, None)
    assert "holds a key of The insurer" in trust_remade(cli, certificate=self_signed(key))


def test_a_certificate_that_could_vouch_for_others_is_refused(world, cli, monkeypatch):
    authority = x509.BasicConstraints(ca=True, path_length=None)
    with monkeypatch.context() as patch:
        patch.setattr(x509, "BasicConstraints", lambda **_: authority)
        certificate = self_signed(ec.generate_private_key(ec.SECP256R1()))
    assert "bad certificate" in trust_remade(cli, certificate=certificate)


@pytest.mark.parametrize(
    ("field", "value", "said"),
    [
        ("certificate", b"not a certificate", "bad certificate"),
        ("linkage_key", bytes(32), "bad key"),
        ("sealing_key", bytes(1216), "bad key"),
        ("sealing_key", b"\xff" * 1216, "bad key"),
    ],
    ids=["certificate", "linkage", "x25519", "ml-kem"],
)
def test_a_card_that_could_not_be_used_is_refused(world, cli, field, value, said):
    assert said in trust_remade(cli, **{field: value})


def test_new_keys_under_a_trusted_name_need_distrust_first(world, cli):
    sf.Home.create("renewed", role="insurer", name="The insurer")
    assert "distrust" in cli("trust", "renewed/card.json", "--home", "ttp", code=2).err
    cli("distrust", "The insurer", "--home", "ttp")
    cli("trust", "renewed/card.json", "--home", "ttp")
    assert world.home("ttp").peers("insurer") == [HomeFolder("renewed").card]
    cli("distrust", "renewed/card.json", "--home", "ttp")
    cli("distrust", world.home("collector").card.fingerprint[:8], "--home", "ttp")
    assert "trusts no peer" in cli("distrust", "Nobody", "--home", "ttp", code=2).err
    assert world.audit("ttp")["trusted"] == []


def test_a_command_names_the_home_that_it_needs(world, cli):
    assert "needs the TTP's home" in cli("ttp", "status", "--home", "insurer", code=2).err
    assert "securefair init" in cli("ttp", "status", "--home", "nowhere", code=2).err
    assert "own card" in cli("trust", "ttp/card.json", "--home", "ttp", code=2).err
