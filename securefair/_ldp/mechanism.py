"""The arithmetic of randomized response: π and ε, the draw, and the weights that undo it."""

import math
import os

import numpy as np

from securefair._arrays import Floats, Ints
from securefair._errors import InputError, warn

MAX_GROUPS = 64


def resolve_keep_probability(
    *, keep_probability: float | None, epsilon: float | None, n_groups: int
) -> float:
    """Return π from whichever of π and ε was given (rule RR-2)."""
    if keep_probability is not None and epsilon is not None:
        raise InputError(
            "Both --keep-probability and --epsilon were given, and each fixes the other. Give one."
        )
    if epsilon is not None:
        if not epsilon > 0:
            raise InputError(f"--epsilon is {epsilon}. It must be above 0; 1 to 2 is usual.")
        keep_probability = 1 / (1 + (n_groups - 1) * math.exp(-epsilon))
    if keep_probability is None:
        raise InputError("The noise is not stated. Give --keep-probability or --epsilon.")
    _check(keep_probability, n_groups)
    return float(keep_probability)


def _check(keep_probability: float, n_groups: int) -> None:
    if n_groups < 2:
        raise InputError(f"There is only {n_groups} group. At least two are needed.")
    if n_groups > MAX_GROUPS:
        raise InputError(
            f"There are {n_groups:,} groups, and the limit is {MAX_GROUPS}. "
            "Check the column's name, or band its values first."
        )
    if not 1 / n_groups < keep_probability <= 1:
        raise InputError(
            f"The keep probability is {keep_probability}, but with {n_groups} groups it must be "
            f"above 1/{n_groups} and at most 1. --keep-probability is the chance of a true report, "
            "not the chance of a flip and not epsilon."
        )


def privacy_loss(keep_probability: float, n_groups: int) -> float:
    """Return ε, rounded up so that float error never overstates privacy. It is ∞ at π = 1."""
    if keep_probability == 1:
        return math.inf
    exact = math.log(keep_probability * (n_groups - 1) / (1 - keep_probability))
    return exact + 4 * math.ulp(max(exact, 1.0))


def respond(groups: Ints, *, keep_probability: float, n_groups: int, seed: int | None) -> Ints:
    """Draw a reported group for each true one (rule RR-3). A seed is for simulations only."""
    _check(keep_probability, n_groups)
    if seed is not None and seed < 0:
        raise InputError(f"The seed is {seed}. Use a whole number from 0 up.")
    # A stream of its own: data simulated with the same seed must not decide who is flipped.
    source = os.urandom if seed is None else np.random.default_rng([seed, 0x5252]).bytes
    coins, choices = np.frombuffer(source(16 * len(groups)), dtype="<u8").reshape(2, -1)
    kept = (coins >> np.uint64(11)) < np.uint64(math.floor(keep_probability * 2**53))
    steps = 1 + (choices % np.uint64(n_groups - 1)).astype(np.intp)
    return np.where(kept, groups, (groups + steps) % n_groups)


def weight_values(keep_probability: float, n_groups: int) -> tuple[float, float]:
    """Return C1 and C2: a row's weight in the group it reported, and in each other group.

    C2 is negative for π < 1, and must stay so: clipping it brings the bias back.
    """
    _check(keep_probability, n_groups)
    signal = n_groups * keep_probability - 1
    return (keep_probability + n_groups - 2) / signal, (keep_probability - 1) / signal


def correction_weights(reported: Ints, *, keep_probability: float, n_groups: int) -> Floats:
    """Return w[i, k] = T⁻¹[k, S_i], whose expectation is 1 if row i is in group k, else 0."""
    own, other = weight_values(keep_probability, n_groups)
    return np.where(reported[:, None] == np.arange(n_groups), own, other)


def weight_variance(keep_probability: float, n_groups: int) -> float:
    """Return σ², the variance of a row's weight in its true group."""
    own, other = weight_values(keep_probability, n_groups)
    return keep_probability * (1 - keep_probability) * (own - other) ** 2


def proper_shares(estimates: Floats) -> Floats:
    """Return the distribution nearest to the mean weights, which can stray in a small sample."""
    if estimates.min() >= 0:
        return estimates / estimates.sum()
    warn(
        "An estimated group share fell below 0 and was moved to 0: the sample is too small for "
        "this much noise, or the keep probability is understated. Set the shares with --reference."
    )
    descending = np.sort(estimates)[::-1]
    excess = (np.cumsum(descending) - 1) / np.arange(1, len(estimates) + 1)
    return np.maximum(estimates - excess[descending > excess][-1], 0)
