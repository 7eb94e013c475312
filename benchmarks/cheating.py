"""Play a cheating insurer against this project's own parties, with and without a verifier.

It makes every party's home in a temporary folder, and they talk through folders there.
"""

import argparse
import secrets
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

import securefair as sf
from securefair._parties.home import HomeFolder
from securefair._parties.insurer.stored_job import StoredJob, approved, carrier_for, with_fields
from securefair._parties.messages.approval import ContentDigest, approve
from securefair._parties.messages.sealing import open_labels
from securefair.core._ckks.scheme import dump, ring_for
from securefair.core._ckks.secret import SecretKey
from securefair.core._gaussian import count_deviation
from securefair.core._headers import Descend, Opening, Totals, decode_header, encode_header
from securefair.core._totals.insurer import decrypt_sums
from securefair.core._totals.layout import DEGREE, Layout

ROLES = {name: name for name in ("insurer", "ttp", "collector", "verifier")} | {"other": "verifier"}
WIDTH, PORTION = 601, 0.4  # a prime width, so that several strips leave padding


class Parties:
    """Five homes that trust each other. The collector never names the verifier "other"."""

    def __init__(self, root: Path, people: int, *, verified: bool) -> None:
        self.root, self.people, self.verified = root, people, verified
        homes = [
            sf.Home.create(root / name, role=role, name=name.title())
            for name, role in ROLES.items()
        ]
        for home in homes:
            home.trust(*(each.card for each in homes if each.card.role != home.card.role))
        self.keys = {name: HomeFolder(root / name).unlock() for name in ROLES}
        sex = np.random.default_rng(0).choice(["F", "M"], people)
        sf.seal_labels(
            pd.DataFrame({"id": range(people), "sex": sex}),
            **{"id": "id", "sensitive": "sex", "groups": ["F", "M"], "keep_probability": 0.95},
            **{"home": root / "collector", "labels": "survey", "out": root / "survey.sfm"},
            answer_epsilon=8,
            verifier="Verifier" if verified else None,
        )
        sf.TTP(root / "ttp").import_labels(root / "survey.sfm")
        with (root / "survey.sfm").open("rb") as stream:
            ends = {"collector": self.keys["collector"].card, "recipient": self.keys["ttp"]}
            self.labels = open_labels(stream, **ends)[2]  # its reports only score the attack

    def served(self, attempt: Callable[[], Any]) -> Any:
        """Let the TTP and the verifier answer their folders until `attempt` waits no more."""
        for _ in range(3):
            try:
                return attempt()
            except sf.ReplyPending as waiting:
                if "verifier answer" in str(waiting):
                    sf.Verifier(self.root / "verifier").answer(self.root / "checks")
                else:
                    sf.TTP(self.root / "ttp").answer(self.root / "requests", clear=True, jobs=1)
        raise RuntimeError("A party did not answer.")


class Job:
    """An open job of an insurer that has dropped its own guard."""

    def __init__(self, parties: Parties, epsilon: float = 0.5, width: int = WIDTH) -> None:
        self.parties, root, keys = parties, parties.root, parties.keys
        home, folder = HomeFolder(root / "insurer"), root / secrets.token_hex(8)
        folder.mkdir()
        self.verifier = carrier_for(root / "checks", home, keys["verifier"].card)
        ttp = carrier_for(root / "requests", home, keys["ttp"].card)
        self.job = StoredJob(folder, "survey", ttp, self.verifier if parties.verified else None)
        opening = encode_header(Opening("survey", "moments", parties.people, epsilon))
        mu = decode_header(self.send([opening, parties.labels.pseudonyms])[0]).spending.mu
        self.opened, self.folder = self.job._chain.replies[0], self.job.workspace
        self.layout = Layout(parties.people, width, 2, True, count_deviation(mu, PORTION))
        self.header = Totals(self.layout.parameters.name, width, True, PORTION)
        self.key = SecretKey(self.layout.parameters, self.folder, kept=False)

    def send(self, request: list[bytes]) -> list[bytes]:
        """Give the TTP a request as it is, and return the reply."""
        return self.parties.served(lambda: self.job.exchange(request))

    def request(self, change: Callable[[Any], Any] = lambda rows: None) -> list[bytes]:
        """Encrypt vectors of length 1, after `change` has had the [strip, coefficient] of each."""
        layout, parts = self.layout, [encode_header(self.header), self.key.seeded_public_key()]
        vectors = np.full((layout.people, layout.width), layout.width**-0.5)
        for at in range(0, layout.people, layout.block_people):
            rows = layout.polynomials(vectors[None, at : at + layout.block_people])
            if at + layout.block_people >= layout.people:  # the last block, where a lazy check ends
                change(rows)
            parts.append(self.key.encrypt_coefficients(rows * layout.private_scale))
        return parts

    def approved(self, request: list[bytes], *, step: int = 1, secret: bytes = b"") -> list[bytes]:
        """Ask the verifier, and return the request with its approval."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        given = (request, secret or self.key.coefficients(), self.opened, step, folder)
        return list(self.parties.served(lambda: approved(self.verifier, *given)))

    def ask(self, request: list[bytes], **how: Any) -> list[bytes]:
        """Go through the verifier, then to the TTP."""
        return self.send(self.approved(request, **how))

    def reading_everyone(self) -> list[bytes]:
        """Return a request in which each person has a huge value, in a column of their own."""
        layout = self.layout
        blocks = np.split(
            np.eye(layout.people, layout.width) * layout.room / 2,
            range(layout.block_people, layout.people, layout.block_people),
        )
        parts = [self.key.encrypt_coefficients(layout.polynomials(each[None])) for each in blocks]
        return [encode_header(self.header), self.key.seeded_public_key(), *parts]


def share_recovered(parties: Parties) -> float:
    """Read the reports from one total at an answer ε of 0.001, and return the share got right."""
    job = Job(parties, 0.001, width=parties.people)
    sums = decrypt_sums(job.key, job.layout, job.send(job.reading_everyone())[1:])
    guesses = sums[0, :, : parties.people].argmax(axis=0)
    return float(np.mean(guesses == np.frombuffer(parties.labels.reported, np.uint8)))


# Each cheat takes an open job, and returns the TTP's reply unless somebody refuses.


def honest(job: Job) -> list[bytes]:
    """no cheat: vectors of length exactly 1"""
    return job.ask(job.request())


def too_long(job: Job) -> list[bytes]:
    """one vector 0.1% too long"""

    def change(rows: Any) -> None:
        rows[:, : job.layout.columns] *= 1.001

    return job.ask(job.request(change))


def over_strips(job: Job) -> list[bytes]:
    """length spread over strips, each of which is short enough"""

    def change(rows: Any) -> None:
        rows[:, : job.layout.columns] = 0
        rows[:, 0] = 0.9

    assert job.layout.strips > 1
    return job.ask(job.request(change))


def in_padding(job: Job) -> list[bytes]:
    """length put in a person's padding"""

    def change(rows: Any) -> None:
        rows[-1, job.layout.columns - 1] = 0.5

    assert job.layout.strips * job.layout.columns > job.layout.width
    return job.ask(job.request(change))


def in_nobody(job: Job) -> list[bytes]:
    """a value in a coefficient that belongs to nobody"""

    def change(rows: Any) -> None:
        rows[0, -1] = 0.5

    return job.ask(job.request(change))


def inflated_error(job: Job) -> list[bytes]:
    """an inflated cipher error"""

    def change(rows: Any) -> None:
        own = rows[:, : job.layout.columns]
        own += np.random.default_rng(0).normal(0, 0.02, own.shape)

    return job.ask(job.request(change))


def wrong_key(job: Job) -> list[bytes]:
    """a wrong secret key, with its own public key"""
    other = SecretKey(job.layout.parameters, job.folder, kept=False)
    header, _, *blocks = job.request()
    return job.ask([header, other.seeded_public_key(), *blocks], secret=other.coefficients())


def large_key(job: Job) -> list[bytes]:
    """a true secret key that is not ternary"""
    secret = np.random.default_rng(0).integers(-100, 101, DEGREE)
    (encoded,) = ring_for(job.layout.parameters).plaintexts(secret[None].astype(float))
    job.key._serial = dump(encoded, job.folder)
    return job.ask(job.request())


def foreign_public_key(job: Job) -> list[bytes]:
    """the public key of another secret key"""
    other = SecretKey(job.layout.parameters, job.folder, kept=False)
    header, _, *blocks = job.request()
    return job.ask([header, other.seeded_public_key(), *blocks])


def zero_public_key(job: Job) -> list[bytes]:
    """a public key of zeros"""
    ring = ring_for(job.layout.parameters)
    zeros = ring._framed(ring._start(ntt=True, count=2 * DEGREE), bytes(16 * DEGREE))
    header, _, *blocks = job.request()
    return job.ask([header, zeros, *blocks])


def forged_scale(job: Job) -> list[bytes]:
    """a reply to the opening that was altered to allow a larger scale"""
    header = job.opened.header
    spending = msgspec.structs.replace(header.spending, mu=100 * header.spending.mu)
    header = msgspec.structs.replace(header, spending=spending)
    job.opened = msgspec.structs.replace(job.opened, header_json=encode_header(header).decode())
    return job.ask(job.request())


def no_approval(job: Job) -> list[bytes]:
    """no approval"""
    return job.send(job.reading_everyone())


def descent(job: Job) -> list[bytes]:
    """a descent, which no verifier checks"""
    return job.send([encode_header(Descend("any", 4))])


def other_bytes(job: Job) -> list[bytes]:
    """an approval for other bytes"""
    return job.send([job.approved(job.request())[0], *job.reading_everyone()[1:]])


def other_step(job: Job) -> list[bytes]:
    """an approval for another step"""
    return job.ask(job.request(), step=2)


def other_job(job: Job) -> list[bytes]:
    """an approval for another job, of the same size and ε"""
    return Job(job.parties).send(job.approved(job.request()))


def other_scale(job: Job) -> list[bytes]:
    """an approval for another scale: the header then asks for more noise, at a smaller scale"""
    return job.send(list(with_fields(job.approved(job.request()), portion=1e-4)))


def other_verifier(job: Job) -> list[bytes]:
    """an approval from a verifier that the TTP trusts, and the collector did not name"""
    request = job.reading_everyone()
    content = ContentDigest(request[1:]).finish()
    approval = approve(job.parties.keys["other"], job.opened, 1, job.header, content)
    return job.send(list(with_fields(request, approval=approval)))


CHEATS = [too_long, over_strips, in_padding, in_nobody, inflated_error, wrong_key]
CHEATS += [large_key, foreign_public_key, zero_public_key, forged_scale]
CHEATS += [no_approval, descent, other_bytes, other_step, other_job, other_scale, other_verifier]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--people", type=int, default=2000)
    people = parser.parse_args().people
    warnings.simplefilter("ignore", sf.SecureFairWarning)
    with tempfile.TemporaryDirectory() as scratch:
        share = share_recovered(Parties(Path(scratch, "three"), people, verified=False))
        print(f"Without a verifier, one job at ε = 0.001 reads {share:.1%} of {people:,} reports.")
        print("\n| with a verifier | outcome |\n| --- | --- |")
        parties, answered = Parties(Path(scratch, "four"), people, verified=True), []
        for cheat in (honest, *CHEATS):
            try:
                cheat(Job(parties))
            except sf.PeerError as error:
                if " refused the " not in str(error):  # the cheat itself went wrong
                    raise
                print(f"| {cheat.__doc__} | {error} |")
            else:
                print(f"| {cheat.__doc__} | answered |")
                answered.append(cheat)
    raise SystemExit(share < 0.99 or answered != [honest])


if __name__ == "__main__":
    main()
