"""ε and δ against `dp-accounting`, and ε as the commands print it."""

import math

import numpy as np
import pandas as pd
import pytest
from dp_accounting import gaussian_mechanism
from dp_accounting.pld import privacy_loss_distribution
from dp_accounting.pld.privacy_loss_mechanism import GaussianPrivacyLoss
from hypothesis import given
from hypothesis import strategies as st

from securefair import InputError
from securefair.core._gaussian import count_deviation, epsilon_for, exact_sampler, mu_for


@given(st.floats(1e-4, 100), st.sampled_from([1e-2, 1e-6, 1e-10, 1e-15]))
def test_epsilon_and_delta_are_never_understated(epsilon, delta):
    mu = mu_for(epsilon, delta)
    stated = epsilon_for(mu, delta)
    assert stated <= epsilon and stated == pytest.approx(epsilon, rel=1e-6)
    assert delta * (1 - 1e-5) < GaussianPrivacyLoss(1 / mu).get_delta_for_epsilon(stated) <= delta
    assert 1 / mu == pytest.approx(gaussian_mechanism.get_sigma_gaussian(epsilon, delta), rel=1e-6)


def test_the_exchanges_of_a_job_compose_to_its_epsilon():
    """The noise is 1% larger than the vectors need, for the cipher's error."""
    total = None
    for portion in (0.01, 0.3, 0.69):
        one = privacy_loss_distribution.from_gaussian_mechanism(
            count_deviation(mu_for(1), portion), sensitivity=1.01 * math.sqrt(2)
        )
        total = one if total is None else total.compose(one)
    assert total.get_epsilon_for_delta(1e-6) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("pair", [(1e-5, 1e-6), (math.nan, 1e-6), (101, 1e-6), (1, 0), (1, 0.5)])
def test_a_loss_out_of_range_is_refused(pair):
    with pytest.raises(InputError, match="answer_"):
        mu_for(*pair)


def test_the_sampler_fills_high_and_low_bits():
    draws = exact_sampler(2.0**50, (4000,))
    assert draws.std() == pytest.approx(2.0**50, rel=0.07)
    assert np.bincount(draws % 4).min() > 850


def test_every_command_rounds_epsilon_up(cli, tmp_path):
    """Rule RR-2. At π = 0.8, ε is 1.38629."""
    rng, data = np.random.default_rng(0), tmp_path / "data.csv"
    table = {"id": range(300), "s": rng.choice(["a", "b"], 300), "x": rng.random(300)}
    pd.DataFrame({**table, "y": rng.random(300)}).to_csv(data, index=False)
    homes = {role: tmp_path / role for role in ("insurer", "ttp", "collector")}
    for role, home in homes.items():
        cli("init", "--role", role, "--name", role, "--home", home)
    for home in homes.values():
        for other in set(homes.values()) - {home}:
            cli("trust", other / "card.json", "--home", home)
    noise, sealed = ("--keep-probability", 0.8), tmp_path / "labels.sfm"
    survey = ("randomize", data, "--id", "id", "--sensitive", "s", "--groups", "a,b", *noise)
    model = ("--target", "y", "--features", "x", "--reported", "s", *noise)
    for command in [
        (*survey, "--out", tmp_path / "plain.csv"),
        (*survey, "--home", homes["collector"], "--labels", "survey", "--out", sealed),
        ("ttp", "import", sealed, "--home", homes["ttp"]),
        ("audit", "--home", homes["ttp"]),
        ("fit", data, *model, "--out", tmp_path / "model.json"),
    ]:
        run = cli(*command)
        assert "1.387" in run.out + run.err and "1.386" not in run.out + run.err, command[0]
