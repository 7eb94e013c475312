"""Each true group's totals and means, and the gaps between them, with 95% intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from securefair._base.arrays import Z_95, Floats, gram
from securefair._base.errors import warn
from securefair._base.text import number
from securefair._models.matrices import decorrelating
from securefair._pricing.assessment.book import padded_square
from securefair.core._gaussian import OPENING_PORTION, noise_deviation
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.contract import Sums, Vectors

# Each true group's totals of some values, from one exchange, with their covariance.
#
# The totals are those of the people at hand, so their errors come only from the randomization and,
# with private answers, from the TTP's noise and from clipping.
#
# Values come in blocks. Each block is centred and whitened. For private answers it is also clipped,
# by itself, so that a large claim does not shrink the same person's price. The unclipped values are
# then regressed on the clipped ones. The answer gives the groups' totals of the fitted part. The
# remainder adds up to 0 over the book, and its unknown split among the groups counts as error.

_PORTION = 1 - OPENING_PORTION
_COUNT_SHARE = 0.05  # of a vector's squared length, for the number of people
# Clipped people resemble each other, so their groups may be correlated. The bound is chosen for a
# high correlation. Then little is clipped, and the intervals can safely assume a low one.
_WORST_CORRELATION, _ASSUMED_CORRELATION = 0.5, 0.005
_CLIPPING = 0.15  # of the noise's variance. Clipping is a bias, so it must be small.
_LINEAR_REACH = 3.0  # in bounds


@dataclass(frozen=True)
class ValueBlock:
    """Values as [person, column], and their weight in sharing out a private answer's precision."""

    values: Floats
    importance: float


@dataclass(frozen=True)
class _Encoded:
    sent: Floats  # [person, column]; a row's length is at most 1
    slopes: Floats  # the values are near `offset + sent @ slopes`
    offset: Floats
    remainder: Floats  # its sum of products, enlarged for the correlation of clipped people


@dataclass(frozen=True)
class GroupTotals:
    """`totals` is [group, column], and `at` gives each block's columns."""

    totals: Floats
    at: dict[str, slice]
    shares: Floats  # of the people, kept above 0
    mechanism: RandomizedResponse
    # The totals' error, as pairs: a covariance of the groups, times one of the columns.
    randomization: tuple[Floats, Floats]
    privacy: list[tuple[Floats, Floats]]
    # For the leading columns: each true group's sum of products, of what the answer covers and
    # of the values themselves, as [group, column, column].
    answered_products: Floats
    products: Floats

    def variance(self, gradient: Floats) -> float:
        """Return the variance of Σ gradient · totals, where `gradient` covers leading columns."""
        width = gradient.shape[1]
        total = sum(
            np.sum(groups * (gradient @ columns[:width, :width] @ gradient.T))
            for groups, columns in self.privacy
        )
        for group, products in enumerate(self.answered_products[:, :width, :width]):
            spread = _weight_covariance(self.mechanism, group)
            total += np.sum(spread * (gradient @ products @ gradient.T))
        return max(float(total), 0.0)

    def errors(self, count: int, random: np.random.Generator) -> Floats:
        """Draw errors of all the totals, as [draw, group, column]."""
        return np.sum(
            [
                _square_root(groups)
                @ random.standard_normal((count, *self.totals.shape))
                @ _square_root(cols).T
                for groups, cols in (self.randomization, *self.privacy)
            ],
            axis=0,
        )

    def error_products(self, block: str, directions: Floats) -> Floats:
        """Return E[e eᵀ] as [group, group], for the error e of a block along these directions."""
        at = self.at[block]
        return np.sum(
            [
                groups * np.sum(directions * (columns[at, at] @ directions))
                for groups, columns in (self.randomization, *self.privacy)
            ],
            axis=0,
        )


def ask_totals(sums: Sums, blocks: Mapping[str, ValueBlock], leading: int) -> GroupTotals:
    """Total the blocks by group. `GroupTotals.variance` serves the first `leading` columns."""
    mechanism, spending = sums.cohort.mechanism, sums.cohort.spending
    noise = 0.0 if spending is None else noise_deviation(mechanism, spending.mu, _PORTION)
    importance = np.array([block.importance for block in blocks.values()])
    lengths = np.sqrt((1 - _COUNT_SHARE) * importance / importance.sum())
    parts = [
        _encode(block.values, noise / length, length)
        for block, length in zip(blocks.values(), lengths, strict=True)
    ]
    count = np.sqrt(_COUNT_SHARE)
    sent = np.column_stack([np.full(len(parts[0].sent), count), *(part.sent for part in parts)])
    answer = sums.total(Vectors(sent.shape[1], True, lambda people: sent[None, people]), _PORTION)

    offsets = np.concatenate([part.offset for part in parts])
    slopes = np.vstack([offsets / count, block_diag(*(part.slopes for part in parts))])
    groups, products = mechanism.n_groups, sent.T @ sent
    shares = np.maximum(answer.sums[:, 0] / (count * len(sent)), 1 / len(sent))
    shares /= shares.sum()
    spread = np.tensordot(shares, [_weight_covariance(mechanism, k) for k in range(groups)], 1)
    ends = np.cumsum([0, *(len(part.offset) for part in parts)])
    chances = _group_probabilities(sent[:, : leading + 1], answer.sums[:, : leading + 1], shares)
    answered = sent @ slopes[:, :leading]
    values = np.hstack([block.values[:, :leading] for block in blocks.values()])[:, :leading]
    return GroupTotals(
        totals=answer.sums @ slopes,
        at={name: slice(*ends[at : at + 2]) for at, name in enumerate(blocks)},
        shares=shares,
        mechanism=mechanism,
        randomization=(spread, slopes.T @ products @ slopes),
        privacy=[]
        if spending is None
        else [
            (answer.variance * (np.eye(groups) - 1 / groups), slopes.T @ slopes),
            (
                np.diag(shares) - np.outer(shares, shares),
                block_diag(*(part.remainder for part in parts)),
            ),
        ],
        answered_products=np.array([gram(answered, chance) for chance in chances.T]),
        products=np.array([gram(values, chance) for chance in chances.T]),
    )


def _encode(values: Floats, noise: float, length: float) -> _Encoded:
    """Whiten and clip a block. Its width, which the TTP sees, does not depend on its rank."""
    centred = values - values[0]  # so that a constant column is exactly 0
    centred -= centred.mean(axis=0)
    basis = decorrelating(centred.T @ centred / len(values))
    sent = centred @ padded_square(basis)
    sizes = np.linalg.norm(sent, axis=1)
    bound = _clipping_bound(sizes, noise**2 * basis.shape[1]) or 1.0
    # A group's chance is taken to be linear in the values well beyond the bound, but not without
    # limit, or one vast claim would decide the slope.
    instruments = sent / np.maximum(sizes, _LINEAR_REACH * bound)[:, None]
    instruments -= instruments.mean(axis=0)
    instruments = instruments @ decorrelating(instruments.T @ instruments)
    sent *= (length * (1 - 1e-9) / np.maximum(sizes, bound))[:, None]

    middle = sent.mean(axis=0)
    moved = sent - middle
    slopes = np.linalg.pinv(instruments.T @ moved) @ (instruments.T @ centred)
    left = centred - moved @ slopes
    remainder = left.T @ left * (1 + _ASSUMED_CORRELATION * np.sum(sizes > bound))
    return _Encoded(sent, slopes, values.mean(axis=0) - middle @ slopes, remainder)


def _clipping_bound(sizes: Floats, noise_variance: float) -> float:
    """Return the least length at which the error of clipping is still small beside the noise."""
    ordered = np.sort(sizes)[::-1]
    if not noise_variance:
        return float(ordered[0])
    bounds = ordered[: len(ordered) // 2 + 1]
    beyond = np.arange(1, len(bounds) + 1)
    excess = np.cumsum(bounds**2) - 2 * bounds * np.cumsum(bounds) + beyond * bounds**2
    small = excess * (1 + _WORST_CORRELATION * beyond) / 2 <= _CLIPPING * noise_variance * bounds**2
    return float(bounds[small].min())


def _group_probabilities(sent: Floats, answer: Floats, shares: Floats) -> Floats:
    """Roughly, each person's chance of each group. It serves only to estimate variances."""
    basis = decorrelating(sent.T @ sent)
    chances = np.maximum(sent @ basis @ (answer @ basis).T, shares / 20)
    return chances / chances.sum(axis=1, keepdims=True)


def _weight_covariance(mechanism: RandomizedResponse, group: int) -> Floats:
    """Return the covariance of the correction weights of a person in this true group."""
    reports = mechanism.transition[:, group]
    own, other = mechanism.weight_values
    return (own - other) ** 2 * (np.diag(reports) - np.outer(reports, reports))


def _square_root(covariance: Floats) -> Floats:
    """Return R with R Rᵀ = covariance, whatever the units of its columns."""
    return covariance @ padded_square(decorrelating(covariance))


# Means by true group and the gaps between them, with 95% intervals by the delta method.

REST = "(not these features)"
_ENDS = ("", "_lower", "_upper")


def _ratio(above: Floats, below: Floats) -> Floats:
    """Divide two figures, with the quotient rule for the gradient."""
    divisor = below[0] if below[0] > 0 else np.nan
    value = above[0] / divisor
    return np.append(value, (above[1:] - value * below[1:]) / divisor)


class Gaps:
    """Reads the blocks `price` (rows, exposure, premium), `claims` and `parts` of the moments.

    The premium is measured from the mean price, and the claims from the book's loss ratio.
    A figure is an array of its value, and then its gradient in the totals.
    """

    def __init__(
        self,
        moments: GroupTotals,
        groups: Sequence[str],
        mean: float,
        spread: float,
        loss_ratio: float,
    ) -> None:
        self._moments, self._groups = moments, list(groups)
        self._mean, self._spread, self._loss_ratio = mean, spread, loss_ratio
        self.largest = int(np.argmax(moments.totals[:, 0]))

    def by_group(self) -> pd.DataFrame:
        """Return each group's figures, each with `_lower` and `_upper`."""
        rows, exposure = self._moments.totals[:, :2].sum(axis=0)
        table = []
        for k, group in enumerate(self._groups):
            price, base = self._price(k), self._price(self.largest)
            figures = {
                "share": self._total(k, 0) * (1 / rows),
                "exposure_share": self._total(k, 1) * (1 / exposure),
                "mean_price": price,
                "ratio": _ratio(price, base),
                "standardized_difference": (price - base) * (1 / (self._spread or np.inf)),
            }
            ends = {name: self._interval(figure) for name, figure in figures.items()}
            if "claims" in self._moments.at:
                claims = self._actual_to_expected(k)
                ends["loss_ratio"] = self._interval(claims * self._loss_ratio)
                ends["actual_to_expected"] = self._interval(claims)
                relative = _ratio(claims, self._actual_to_expected(self.largest))
                ends["relative_loss_ratio"] = self._interval(relative, sampling=True)
            if not ends["exposure_share"][1] > 0:
                warn(
                    f"The group {group!r} is too small for this much noise: its share cannot be "
                    f"told from 0 (the estimate is {number(ends['share'][0])}), so it has no "
                    "figures. If it is a misspelling, it distorts the other groups': correct it."
                )
                ends |= {name: np.full(3, np.nan) for name in list(ends)[2:]}
            for name in ("share", "exposure_share"):
                ends[name] = ends[name].clip(0, 1)
            table.append({n + e: ends[n][at] for n in ends for at, e in enumerate(_ENDS)})
        return pd.DataFrame(table, index=pd.Index(self._groups, name="group"))

    def drivers(self, features: Sequence[str], measured: Sequence[bool]) -> pd.DataFrame:
        """Split each measured group's `ratio` − 1 among the features, and what they leave."""
        first, base = self._moments.at["parts"].start, self._price(self.largest)
        rows = []
        for k, group in enumerate(self._groups):
            if k == self.largest or not measured[k]:
                continue
            rest = _ratio(self._price(k) - base, base)
            for at, feature in enumerate(features, first):
                own, other = (self._per_exposure(j, at) for j in (k, self.largest))
                rest -= (part := _ratio(own - other, base))
                rows.append((group, feature, *self._interval(part)))
            rows.append((group, REST, *self._interval(rest)))
        names = ["group", "feature", "contribution", "lower", "upper"]
        return pd.DataFrame(rows, columns=names).set_index(names[:2]).astype(float)

    def _total(self, group: int, column: int) -> Floats:
        gradient = np.zeros(self._moments.products.shape[:2])
        gradient[group, column] = 1
        return np.append(self._moments.totals[group, column], gradient)

    def _per_exposure(self, group: int, column: int) -> Floats:
        return _ratio(self._total(group, column), self._total(group, 1))

    def _premium(self, group: int) -> Floats:
        return self._total(group, 2) + self._total(group, 1) * self._mean

    def _price(self, group: int) -> Floats:
        return _ratio(self._premium(group), self._total(group, 1))

    def _actual_to_expected(self, group: int) -> Floats:
        expected = self._premium(group) * self._loss_ratio
        return _ratio(self._total(group, self._moments.at["claims"].start) + expected, expected)

    def _interval(self, figure: Floats, *, sampling: bool = False) -> Floats:
        """Return the value and its interval. `sampling` adds the variance of the claims."""
        gradient = figure[1:].reshape(len(self._groups), -1)
        variance = self._moments.variance(gradient)
        if sampling:
            at = self._moments.at["claims"].start
            variance += float(gradient[:, at] ** 2 @ self._moments.products[:, at, at])
        return figure[0] + Z_95 * np.sqrt(variance) * np.array([0, -1, 1])
