"""A real TTP with its wire tapped, and the linear fit in plain NumPy."""

import os
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest
import tenseal.sealapi as seal

from securefair._base.parallel import Runner
from securefair._parties.insurer.job import EncryptedSums
from securefair._parties.messages.sealing import LabelSet
from securefair._parties.ttp.settings import OperatorSettings
from securefair._simulation.parties import MemoryChannel
from securefair.core._ckks.scheme import ONE_SHOT, ROUNDS, SHORT_SHOT, Scheme
from securefair.core._ckks.secret import SecretKey
from securefair.core._gaussian import exact_sampler

PERMISSIVE = OperatorSettings(min_cohort=1, allow_networks=True)


@dataclass
class Tap:
    """A channel that keeps every message, and lets a test alter the replies."""

    inner: MemoryChannel
    requests: list = field(default_factory=list)
    replies: list = field(default_factory=list)
    alter: object = None

    @property
    def workspace(self):
        return self.inner.workspace

    def exchange(self, request, secret=None):
        self.requests.append(list(request))
        reply = self.again(self.requests[-1])
        self.replies.append(self.alter(reply) if self.alter else reply)
        return self.replies[-1]

    def again(self, request):
        return self.inner.exchange(request)


@pytest.fixture(scope="session")
def tapped(tmp_path_factory):
    """Open a job on these reported groups, and yield its sums and its tap."""

    @contextmanager
    def start(reported, keep=0.8, *, limits=PERMISSIVE, runner=None, known=None, **options):
        pseudonyms = options.pop("pseudonyms", os.urandom(16 * len(reported)))
        known = len(reported) if known is None else known
        groups = [f"g{k}" for k in range(max(reported) + 1)]
        codes = np.asarray(reported[:known], np.uint8).tobytes()
        labels = LabelSet("survey", groups, keep, pseudonyms[: 16 * known], codes)
        folders = tmp_path_factory.mktemp("insurer"), tmp_path_factory.mktemp("ttp")
        privacy = options.pop("spending", None), options.pop("sampler", exact_sampler)
        tap = Tap(MemoryChannel(*folders, labels, limits, runner or Runner(1), *privacy))
        options = {"purpose": "regression", "jobs": 1, **options}
        with EncryptedSums(tap, labels="survey", pseudonyms=pseudonyms, **options) as sums:
            yield sums, tap

    return start


@pytest.fixture(scope="session")
def kept_keys(tmp_path_factory):
    """Return stand-ins that make and parse the keys of each parameter set once.

    The keys are real, and drawn anew in each run of the suite. They are half of a small fit's time.
    """
    folder, made = tmp_path_factory.mktemp("keys"), {}
    begin, make, load = SecretKey.__init__, SecretKey.shareable_key, Scheme.load
    load_once = cache(load)

    def same_secret(key, parameters, workspace, **options):
        if parameters in (ONE_SHOT, SHORT_SHOT, ROUNDS):
            return begin(key, parameters, folder)
        return begin(key, parameters, workspace, **options)

    def shareable_key(key, which):
        if (key._serial, which) not in made:
            made[key._serial, which] = make(key, which)
        return made[key._serial, which]

    def load_keys_once(scheme, kind, data, folder=None, **sender):
        if kind in (seal.GaloisKeys, seal.RelinKeys) and data in made.values():
            return load_once(scheme, kind, data)
        return load(scheme, kind, data, folder, **sender)

    return same_secret, shareable_key, load_keys_once


@pytest.fixture
def same_keys(kept_keys, monkeypatch):
    """Let a test of arithmetic reuse keys. One of secrecy, or of a job's files, must not."""
    same_secret, shareable_key, load_keys_once = kept_keys
    monkeypatch.setattr(SecretKey, "__init__", same_secret)
    monkeypatch.setattr(SecretKey, "shareable_key", shareable_key)
    monkeypatch.setattr(Scheme, "load", load_keys_once)


@pytest.fixture(scope="session")
def weights_of():
    def invert(reported, keep):
        reported = np.asarray(reported)
        groups = reported.max() + 1
        transition = np.where(np.eye(groups, dtype=bool), keep, (1 - keep) / (groups - 1))
        return np.linalg.inv(transition)[:, reported].T

    return invert


@pytest.fixture(scope="session")
def least_squares(weights_of):
    """Return [group, column] coefficients with leverage shrinkage, from the normal equations."""

    def solve(x, y, reported, keep, c=8):
        weights = weights_of(reported, keep)
        variance = keep * (1 - keep) * np.ptp(weights) ** 2
        pull = c * variance * (np.linalg.qr(x)[0] ** 2).sum(axis=1)
        pooled = x @ np.linalg.lstsq(x, y)[0]
        return np.array(
            [
                np.linalg.solve((x.T * (w + pull)) @ x, x.T @ (w * y + pull * pooled))
                for w in weights.T
            ]
        )

    return solve
