"""The benchmarks of encrypted fits, at their smallest."""

import importlib
import sys
from pathlib import Path

import pytest


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


def test_exact_answers_give_reports_away_and_private_ones_do_not(benchmark_module):
    share_right = benchmark_module("reconstruction").share_right
    assert share_right(150, 6, 0, None, shrinkage=8) > 0.8
    assert share_right(600, 6, 0, 1.0) < 0.547 + 0.09  # what ε allows, and 4.5 standard errors


def test_a_tariff_through_the_service_sends_what_plan_forecasts(benchmark_module, tmp_path):
    tariffs = benchmark_module("tariffs").Tariffs(tmp_path, None, quick=True)
    book = tariffs._book(None, 2000, levels=250)
    tariffs._survey(book, "survey")
    with tariffs._service() as service:
        fit = tariffs._fit(book, service, "survey")
    sent = fit.insurer.json["traffic"]
    assert sent["bytes_sent"] == pytest.approx(book.planned["bytes_sent"], rel=0.02)
    assert len(fit.insurer.json["coefficients"]["F"]) < 0.9 * 268  # the rest is sent as padding
    assert fit.ttp.cpu > 0


def test_a_commands_memory_is_its_own_and_its_failure_ends_the_run(benchmark_module):
    measure = benchmark_module("measure").measure
    light, heavy = (measure(sys.executable, "-c", f"b'x' * {size}") for size in (1, 10**8))
    assert light.peak < 5e7  # this process holds several times as much
    assert heavy.peak - light.peak == pytest.approx(1e8, rel=0.1)
    with pytest.raises(SystemExit, match="ZeroDivisionError"):
        measure(sys.executable, "-c", "1 / 0")
