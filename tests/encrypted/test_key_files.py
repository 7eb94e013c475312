"""Where a secret key may be on disk, also on a system without files in memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import securefair as sf
from securefair._simulation.parties import run_folder
from securefair.core._ckks import scheme
from securefair.core._ckks.scheme import TOTALS, ring_for
from securefair.core._ckks.secret import SecretKey
from securefair.core._sums.contract import Rows, Vectors

ONES = Vectors(1, True, lambda people: np.ones((1, len(people), 1)))

KILLED = """
import os, numpy as np, securefair as sf
from securefair.core._sums.contract import Rows, Vectors
vars(os).pop("memfd_create", None)
labels = sf.NoisyLabels([0, 1] * 5, keep_probability=0.8)
with sf.simulate(labels, jobs=1).open(Rows(np.ones(10, bool), None, None, b""), "moments") as sums:
    sums.total(Vectors(1, True, lambda people: np.ones((1, len(people), 1))), 1)
    os._exit(9)
"""


@pytest.mark.parametrize("system", ["no memfd", "no /proc"])
def test_the_key_passes_through_the_jobs_folder_alone(tmp_path, monkeypatch, system):
    ring_for(TOTALS)
    monkeypatch.delattr(os, "memfd_create", raising=False)
    if system == "no /proc":
        monkeypatch.setattr(scheme, "_DESCRIPTORS", None)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))  # any use of it fails
    key = SecretKey(TOTALS, tmp_path)
    assert key.shareable_key("public") and key.encrypt_coefficients(np.ones((1, 8192)))
    assert [path.name for path in tmp_path.iterdir()] == ["totals-1.secret"]


def test_totals_work_with_named_files_only(tapped, monkeypatch):
    monkeypatch.setattr(scheme, "_DESCRIPTORS", None)
    with tapped([0, 1, 1], keep=1, purpose="moments") as (sums, _):
        assert sums.total(ONES, 1).sums[:, 0] == pytest.approx([1, 2])


def test_a_killed_simulation_leaves_no_key_and_the_next_sweeps_up(tmp_path, monkeypatch):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", KILLED], env=environment).returncode == 9
    left = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert left and max(path.stat().st_size for path in left) < 4096  # a key has 56,000 bytes

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    ttp = sf.simulate(sf.NoisyLabels([0, 1], keep_probability=0.8))
    with run_folder() as running:
        with ttp.open(Rows(np.ones(2, bool), None, None, b""), "moments"):
            pass
        assert list(Path(tmp_path).iterdir()) == [running]
