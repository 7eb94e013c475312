"""The rows and features whose prices are assessed, checked before any label is asked for."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from securefair._base.arrays import Z_95, Floats, Ints, Mask, Matrix
from securefair._base.errors import InputError, setting, warn
from securefair._base.progress import warn_and_ask
from securefair._base.text import counted, number, percent
from securefair._models.matrices import block_gram, decorrelating, is_copy, quantile_edges
from securefair._parties.labels import LabelSource
from securefair._pricing.inputs import Cap, cap_and_load
from securefair._pricing.portfolio import Portfolio, checked_amounts, column_values, with_job_key
from securefair._tables.cells import describe_names, describe_rows, name_list, require_columns
from securefair._tables.columns.levels import levels
from securefair._tables.columns.values import aligned, complete_rows, is_factor, numbers
from securefair.core._gaussian import count_deviation, mu_for
from securefair.core._sums.contract import Rows
from securefair.core._sums.padding import with_zero_columns

_PLAUSIBLE_LOSS_RATIOS = (0.2, 3.0)
_MOST_COLUMNS = 400
_MOST_LEVELS = (100, 50, 25, 12, 6, 3)  # the first that keeps within `_MOST_COLUMNS` applies
_MOST_KNOTS = 8
_FEWEST_ROWS = 10  # of a level that stands alone
_BANDS = 10  # of a number, and the most levels that a feature is cut into
# The search cuts a number more finely at its ends, where tariffs have their special rules.
_SEARCH_QUANTILES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95)
_MOST_SEGMENTS = 100  # of `by`
_MOST_CODES = 30  # a `by` of numbers with more distinct values than this is cut into bands


@dataclass(frozen=True)
class PricedRows:
    """The valid rows.

    The holder of the labels hears of every row that has an identifier, so that the list says
    nothing about claims or missing cells. An invalid row adds 0 to every sum. The features and
    `by` keep all listed rows, since their encoding sets widths that the holder sees (rule PK-4).
    """

    rows: Rows
    valid: Mask  # over the listed rows
    prices: dict[str, Floats]
    exposure: Floats
    target: Floats | None
    cap: Cap | None
    frame: pd.DataFrame
    categorical: Collection[str]
    by: pd.Series | None


def check_book(
    price: Any,
    features: Any,
    columns: Mapping[str, Any],
    by: Any,
    cap: float | None,
    categorical: Iterable[str],
    missing: str,
) -> PricedRows:
    """Check the arguments of `assess`, and leave out the invalid rows. `columns` go by role."""
    named = isinstance(features, list | tuple) and all(isinstance(x, str) for x in features)
    if named or isinstance(features, str):
        raise InputError(f"features is {features!r}. Pass the columns, not their names.")
    if np.ndim(price) == 0 and not isinstance(price, str):
        raise InputError(f"price is {price!r}. Pass one price for each row.")
    several = isinstance(price, pd.DataFrame) and price.shape[1]
    first, *others = [column for _, column in price.items()] if several else [price]
    X = np.empty((len(price), 0)) if features is None else features
    portfolio = Portfolio.of_values(X, price=first, **columns)
    frame, ids, amounts = portfolio.frame, portfolio.ids, portfolio.amounts()
    if isinstance(by, str) and by not in frame:
        raise InputError(f"by is {by!r}, which is not a feature. Pass the column itself.")
    if by is not None:
        by = aligned(frame[by] if isinstance(by, str) else by, frame, "by")
        by = by.rename(str(by.name))
    categorical = name_list(categorical)
    require_columns(frame, categorical if by is None else set(categorical) - {by.name})
    further = {str(each.name): checked_amounts(aligned(each, frame, "price")) for each in others}
    prices, target = {str(portfolio.price.name): amounts["price"], **further}, amounts.get("target")
    if len(prices) <= len(others):
        raise InputError("Two of the prices have the same name. Give each price once.")
    outcomes = [("price", price) for price in prices.values()] + [("target", target)]
    for name, (role, values) in product(frame.select_dtypes("number"), outcomes):
        if values is not None and np.array_equal(numbers(frame[name]), values, equal_nan=True):
            raise InputError(
                f"{name!r} is the {role}, so it would explain everything. Take it out of "
                f"{setting('features')}."
            )
    if by is not None and not frame.shape[1]:
        raise InputError(f"{setting('by')} compares like with like. Give {setting('features')}.")
    if cap is not None and (target is None or not 0 < cap < np.inf):
        raise InputError(f"{setting('cap')} needs an amount above 0, and {setting('target')}.")
    exposure = amounts.get("exposure", np.ones(len(frame)))
    valid = portfolio.complete(frame.assign(**further), amounts, missing, factors=categorical)
    used = np.ones(len(frame), dtype=bool)
    if ids is not None and missing == "drop":
        used = complete_rows(ids.to_frame("id"), ["id"], missing, factors=["id"])
    valid &= used
    if (empty := valid & (exposure == 0)).any():
        lost = 0.0 if target is None else target[empty].sum()
        claims = f", and their claims of {lost:,.6g}" if lost else ""
        warn(f"Left out {counted(empty.sum(), 'row')} with zero exposure{claims}.")
        valid &= ~empty
    for name, price in prices.items():
        if not price[valid].any():
            raise InputError(f"No row has a {name!r} and an exposure above 0. Check those columns.")
    if target is not None and not target[valid].sum() > 0:
        raise InputError(
            "The claims add up to 0 or less, so they say nothing about the prices. Check the "
            f"column, or leave out {setting('target')}."
        )
    rows = portfolio.listed(used, at_hand=True)
    if ids is not None:  # only a real TTP resumes a job, and it needs identifiers
        factors = {name: name in categorical or is_factor(frame[name]) for name in frame}
        cells = [*(column_values(frame[n], factor=factors[n]) for n in frame), *amounts.values()]
        cells += [*further.values(), *([] if by is None else [column_values(by, factor=True)])]
        fields = {"assess": list(amounts), "factors": factors, "cap": cap and float(cap)}
        rows = with_job_key(rows, fields, (values[used] for values in cells))
    target, capped = None if target is None else target[valid], None
    if target is not None and cap is not None:
        ones = np.ones(len(target))
        target, capped = cap_and_load(target, ones, cap * ones, float(cap))
    prices = {name: price[valid] for name, price in prices.items()}
    listed = frame if used.all() else frame[used], categorical, None if by is None else by[used]
    return PricedRows(rows, valid[used], prices, exposure[valid], target, capped, *listed)


def warn_before_paying(book: PricedRows, source: LabelSource, portion: float) -> None:
    """Say what the list of rows gives away, and what will drown an answer even at best.

    That is with two equal groups, every row labelled, and `portion` of any private answers.
    """
    if not source.at_hand and book.target is not None and (book.target > 0).all():
        warn_and_ask(
            f"All {len(book.target):,} rows have a claim. If the table holds claimants only, its "
            "list of rows tells the TTP who claimed. To hide that, assess all policies, with an "
            "amount of 0 for those without claims.",
            "Send these rows all the same?",
        )
    ids, index, causes = book.rows.ids, book.frame.index[book.valid], []
    person = pd.factorize(np.arange(len(book.valid)) if ids is None else pd.Series(ids))[0]
    person = person[book.valid]

    def reach(values: Floats, total: float) -> tuple[float, float, Mask]:
        """Return a ratio's half interval, and the share and rows of the person who most adds."""
        squares = np.bincount(person, values) ** 2
        half = 2 * Z_95 * np.sqrt(squares.sum()) / total
        return half, squares.max() / (squares.sum() or 1), person == squares.argmax()

    half, share, own = reach(book.exposure, book.exposure.sum())
    if share > 0.5 and half > 0.2:
        causes.append(
            f"One person or fleet holds {percent(book.exposure[own].sum() / book.exposure.sum())} "
            f"of the exposure ({describe_rows(index[own])}). Its one reported group will blur "
            f"every figure. Leave those rows out, or check {setting('ids')}."
        )
    if book.target is not None:
        total, (low, high) = book.target.sum(), _PLAUSIBLE_LOSS_RATIOS
        for name, price in book.prices.items():
            if not low <= (ratio := total / (book.exposure @ price)) <= high:
                warn(
                    f"The claims are {ratio:.3g} times the premium {name!r}. The price should be "
                    f"per unit of {setting('exposure')}, and {setting('target')} a total in the "
                    "same currency. If only their units differ, every figure but the loss ratio "
                    "stands."
                )
        expected = book.exposure * next(iter(book.prices.values()))
        half, share, own = reach(book.target - expected * total / expected.sum(), total)
        blur = f"so no gap in loss ratios below about {half:.0%} can be found"
        if share > 1 / 3 and half > 0.2 and book.cap is None:
            usual = np.quantile(book.target[book.target > 0], 0.99, method="lower")
            usual = min(usual, book.target[own].max() / 2)
            causes.append(
                f"One person's claims of {number(book.target[own].sum())} "
                f"({describe_rows(index[own])}) make {share:.0%} of the claims' variance, {blur}. "
                f"Cap large claims, as with {setting('cap', int(float(f'{usual:.2g}')) or 1)}."
            )
        elif half > 0.75:
            causes.append(
                f"The claims are few or uneven, {blur}. Use claim counts, more years or a lower "
                f"{setting('cap')}; or leave out {setting('target')}, to assess the prices alone."
            )
    noise = count_deviation(mu_for(source.answer_epsilon), portion) if source.answer_epsilon else 0
    if Z_95 * noise > 0.1 * len(np.unique(person)):
        causes.append(
            f"The noise of private answers counts for about {noise:,.0f} people, among "
            f"{len(np.unique(person)):,}, and will hide all but vast gaps. Raise "
            f"{setting('answer_epsilon')}, or assess more policies."
        )
    if causes and source.at_hand and not noise:
        warn(" ".join(causes))
    elif causes:
        warn_and_ask(" ".join(causes), "Assess all the same?")


def refuse_protected(book: PricedRows, groups: pd.Series) -> None:
    """Refuse the column of groups as a feature, under its own name or another."""
    paired = groups.index.equals(book.frame.index)
    by = [] if book.by is None else [(book.by.name, book.by)]
    for name, column in [*book.frame.items(), *by]:
        if name == groups.name or (paired and is_copy(column, groups)):
            raise InputError(
                f"{name!r} is the protected column, or a copy of it. Take it out of "
                f"{setting('features')}: whatever the price takes from the group directly shows "
                "as the part of the gap that the features leave."
            )


class EncodedFeatures:
    """An indicator for each level of a factor, and a broken line for each number.

    That can follow a tariff whose formula is unknown. A factor's smallest levels are merged.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        categorical: Collection[str],
        by: pd.Series | None = None,
        most_columns: int = _MOST_COLUMNS,
    ) -> None:
        ranks = {n: _ranked(frame[n])[0] for n in frame if n in categorical or is_factor(frame[n])}
        # The values; for a factor, its levels numbered from the largest. A missing cell is NaN.
        self.cells = cells = {
            n: np.where(ranks[n] < 0, np.nan, ranks[n]) if n in ranks else numbers(frame[n])
            for n in frame
        }
        large = {n: int(np.sum(np.bincount(r[r >= 0]) >= _FEWEST_ROWS)) for n, r in ranks.items()}
        most_columns = min(most_columns, len(frame) // 5)
        for most in _MOST_LEVELS:
            kept = {name: min(count, most) for name, count in large.items()}
            knots = {n: _knots(cells[n], min(most, _MOST_KNOTS)) for n in frame if n not in ranks}
            if sum([*kept.values(), *map(len, knots.values())]) <= most_columns:
                break
        else:
            raise InputError(
                f"{frame.shape[1]:,} features are too many for {len(frame):,} rows, or for one "
                f"exchange. Name fewer in {setting('features')}."
            )
        if merged := [name for name in ranks if np.mean(ranks[name] < kept[name]) < 0.9]:
            warn(
                f"The small levels of {describe_names(merged)} hold over a tenth of the rows and "
                "were taken together, so what lies in their differences is missed. Group them "
                "yourself."
            )
        self.factors = kept  # how many levels of each stand alone
        blocks = [
            indicators(ranks[n], kept[n]) if n in ranks else _broken_line(cells[n], knots[n])
            for n in frame
        ]
        ones = indicators(np.zeros(len(frame), np.intp), 1)
        self.matrix: Matrix = sparse.hstack([ones, *blocks], format="csr")
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])  # counted after the ones
        self.terms = {name: slice(*ends[at : at + 2]) for at, name in enumerate(frame)}
        # The like-for-like gap is searched for in each feature, and given for each level of `by`.
        self.cuts = [_cut(frame[name], categorical, search=True) for name in frame]
        self.by = None if by is None else _cut(by, categorical, search=False)


@dataclass(frozen=True)
class Cut:
    """The book cut into segments."""

    name: str
    codes: NDArray[np.int16]  # each listed row's segment, or −1
    labels: list[str]


def _cut(column: pd.Series, categorical: Collection[str], *, search: bool) -> Cut:
    """Cut a number into bands. A factor keeps all its levels, or for the `search` its largest."""
    name = str(column.name)
    if not (name in categorical or is_factor(column)):
        values = numbers(column)
        known = values[~np.isnan(values)]
        if len(np.unique(known)) > (_BANDS if search else _MOST_CODES):
            edges = quantile_edges(known, _SEARCH_QUANTILES if search else _BANDS)
            edges = edges[edges < known.max()]
            codes = np.where(np.isnan(values), -1, np.searchsorted(edges, values))
            ranges = pd.Series(known).groupby(codes[codes >= 0]).agg(["min", "max"]).to_numpy()
            names = [" to ".join(f"{end:,.10g}" for end in np.unique(ends)) for ends in ranges]
            return Cut(name, codes.astype(np.int16), names)
    codes, names = _ranked(column) if search else levels(column)
    if not search and not 0 < len(names) <= _MOST_SEGMENTS:
        raise InputError(
            f"{name!r} has {len(names):,} levels, and {setting('by')} takes from 1 to "
            f"{_MOST_SEGMENTS}. Merge levels, or name another column."
        )
    if search and len(names) > _BANDS:
        codes, names = np.minimum(codes, _BANDS - 1), [*names[: _BANDS - 1], "(other levels)"]
    return Cut(name, codes.astype(np.int16), names)


def _ranked(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's level (−1 for none), and the levels' names, from the largest down."""
    codes, names = levels(column)
    order = np.argsort(-np.bincount(codes[codes >= 0], minlength=len(names)), kind="stable")
    return np.append(np.argsort(order), -1)[codes], [names[at] for at in order]


def indicators(codes: Ints, count: int, values: Floats | float = 1.0) -> Matrix:
    """Return a sparse [row, code] that holds each row's value. Other codes have no column."""
    inside = (codes >= 0) & (codes < count)
    starts, data = np.append(0, np.cumsum(inside)), (inside * values)[inside]
    places = codes[inside].astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array((data, *places), shape=(len(codes), count))


def _broken_line(values: Floats, knots: Floats) -> Matrix:
    heights = (np.interp(values, knots, y) for y in np.eye(len(knots)))
    return sparse.hstack([indicators(np.where(h, 0, -1), 1, h) for h in heights], format="csr")


def _knots(values: Floats, most: int) -> Floats:
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    few = len(distinct) <= most
    return distinct if few else quantile_edges(values, np.linspace(0, 1, most), "nearest")


def moments(matrix: Matrix, weights: Floats) -> tuple[Floats, Floats]:
    """Return the columns' means and covariance, under weights that add up to 1."""
    means, squares = weights @ matrix, block_gram(matrix, weights)
    covariance = squares - np.outer(means, means)
    varies = np.diag(covariance) > 1e-9 * np.diag(squares)  # or it is rounding error
    return means, covariance * np.outer(varies, varies)


class FeatureSpace:
    """The features of some rows as scores: uncorrelated, with mean 0 and variance 1.

    There is a score for each column, and those beyond the rank are 0. To save memory they are
    never formed: `design @ to_scores` is a column of ones, and then the scores.
    """

    def __init__(self, features: EncodedFeatures, rows: Ints, exposure: Floats) -> None:
        self.terms, self.weights = features.terms, exposure / exposure.sum()
        self.design = (
            features.matrix if len(rows) == features.matrix.shape[0] else features.matrix[rows]
        )
        means, products = moments(self.design, self.weights)
        self._means = means[1:]
        self._basis = with_zero_columns(decorrelating(products[1:, 1:]), len(self._means))
        self._loadings = self._basis.T @ products[1:, 1:]
        self.to_scores = np.eye(len(means))
        self.to_scores[:, 1:] = np.vstack([-self._means @ self._basis, self._basis])

    def combine(self, slopes: Floats) -> Floats:
        """Return `scores @ slopes`."""
        return self.design @ (self.to_scores[:, 1:] @ slopes)

    def span(self, name: str) -> Floats:
        """Return orthonormal directions among the scores that span this feature."""
        loadings = self._loadings[:, self.terms[name]]
        return loadings @ decorrelating(loadings.T @ loadings)

    def regress(self, values: Floats, weights: Floats) -> tuple[float, Floats]:
        """Return the intercept and the slopes on the scores, by weighted least squares."""
        basis = decorrelating(self.to_scores.T @ block_gram(self.design, weights) @ self.to_scores)
        fitted = basis @ (basis.T @ ((weights * values) @ self.design @ self.to_scores))
        return float(fitted[0]), fitted[1:]

    def fitted(self, values: Floats, weights: Floats) -> Floats:
        """Return the fitted values of `regress`."""
        level, slopes = self.regress(values, weights)
        return level + self.combine(slopes)

    def by_term(self, slopes: Floats) -> Floats:
        """Split `scores @ slopes` among the features, as [row, feature]."""
        each = np.zeros((len(slopes), len(self.terms)))
        for column, at in enumerate(self.terms.values()):
            each[at, column] = self._basis[at] @ slopes
        return self.design @ np.vstack([-self._means @ each, each])

    def price_parts(self, price: Floats) -> Floats:
        """Return what each feature adds to each row's price, as [row, feature].

        The price is imitated by a sum of the features' effects and by a product of them, and the
        nearer one is used. A product's distance from its centre is split in proportion to the
        logarithms of its factors, so the parts add up in either case.
        """
        if not np.ptp(price):
            return np.zeros((len(price), len(self.terms)))
        fits = [self.by_term(self.regress(price, self.weights)[1])]
        if price.min() > 0:
            level, slopes = self.regress(np.log(price), self.weights * price)
            logs = self.combine(slopes)
            growth = np.divide(np.expm1(logs), logs, out=np.ones_like(logs), where=logs != 0)
            fits.append(np.exp(level) * growth[:, None] * self.by_term(slopes))
        fits = [parts - self.weights @ parts for parts in fits]
        return min(fits, key=lambda parts: self.weights @ (price - parts.sum(axis=1)) ** 2)


class EarlierSpace(FeatureSpace):
    """The dense arithmetic of release 0.2, whose waiting jobs must send the same values."""

    def __init__(self, features: EncodedFeatures, rows: Ints, exposure: Floats) -> None:
        self.terms, self.weights = features.terms, exposure / exposure.sum()
        centred = features.matrix[rows][:, 1:].toarray()
        centred -= centred[0].copy()
        centred -= self.weights @ centred
        products = block_gram(centred, self.weights)
        self._centred = centred
        self._basis = with_zero_columns(decorrelating(products), len(products))
        self._loadings, self.scores = self._basis.T @ products, centred @ self._basis
        self.design = np.column_stack([np.ones(len(rows)), self.scores])
        self.to_scores = np.eye(self.design.shape[1])

    def combine(self, slopes: Floats) -> Floats:
        return self.scores @ slopes

    def by_term(self, slopes: Floats) -> Floats:
        coefficients = self._basis @ slopes
        return np.transpose([self._centred[:, at] @ coefficients[at] for at in self.terms.values()])
