"""The named columns of a table, checked and turned into arrays (rules AN-1 and AN-2)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from securefair._anonymity.settings import ReleaseSettings
from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.text import number, percent
from securefair._tables.cells import describe_names, describe_rows, require_columns
from securefair._tables.columns.identifiers import identifiers
from securefair._tables.columns.levels import level_positions, levels
from securefair._tables.columns.values import complete_rows, is_factor, numbers

_LARGEST = 1e70  # fourth powers must stay finite
_FEWEST_TO_SPOT_IDENTIFIERS = 200


@dataclass(frozen=True)
class Policies:
    """The features of some policies. A factor's values are positions in its `levels`."""

    frame: pd.DataFrame  # for its index, and the columns that a guide names
    numeric: dict[str, Floats]
    codes: dict[str, Ints]
    levels: dict[str, list[str]]

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: Mask | Ints) -> "Policies":
        return replace(
            self,
            frame=self.frame.iloc[rows],
            numeric={name: values[rows] for name, values in self.numeric.items()},
            codes={name: values[rows] for name, values in self.codes.items()},
        )


@dataclass(frozen=True)
class Portfolio:
    policies: Policies
    holders: Ints  # rows with one identifier share a code
    exposure: Floats
    claims: Floats | None
    amount: Floats | None
    diverse: Ints | None

    def __len__(self) -> int:
        return len(self.policies)

    def __getitem__(self, rows: Mask | Ints) -> "Portfolio":
        return Portfolio(
            self.policies[rows],
            self.holders[rows],
            self.exposure[rows],
            None if self.claims is None else self.claims[rows],
            None if self.amount is None else self.amount[rows],
            None if self.diverse is None else self.diverse[rows],
        )

    def claimants(self) -> "Portfolio":
        """Return the policies with a claim and, if there are amounts, with an amount."""
        known = [values > 0 for values in (self.claims, self.amount) if values is not None]
        return self[np.logical_and.reduce(known)]


def read_portfolio(frame: pd.DataFrame, settings: ReleaseSettings) -> Portfolio:
    """Return the rows that can be used, and warn of the others."""
    frame = _complete(frame, settings.inputs, settings.text_inputs, settings)
    exposure, claims, amount = (
        None if name is None else _total(frame[name])
        for name in (settings.exposure, settings.claims, settings.amount)
    )
    if claims is None and amount is not None:
        claims = (amount > 0).astype(float)
    if settings.cap is not None and claims is not None and amount is not None:
        amount = _capped(amount, claims, settings.cap)
    exposure = np.ones(len(frame)) if exposure is None else exposure
    holders = np.arange(len(frame))
    if settings.id is not None:
        holders = pd.factorize(pd.Series(identifiers(frame[settings.id])))[0]
    portfolio = Portfolio(
        _read_policies(frame, settings),
        holders,
        exposure,
        claims,
        amount,
        None if settings.diverse is None else _distinct_values(frame[settings.diverse]),
    )
    portfolio = _exposed(portfolio)
    _warn_of_unpaired(portfolio)
    return portfolio


def read_held_out(frame: pd.DataFrame, known: Policies, settings: ReleaseSettings) -> Policies:
    """Read policies to be priced. Their levels must be among those of the `known` policies."""
    frame = _complete(frame, list(settings.features), list(known.levels), settings)
    codes = {}
    for name, names in known.levels.items():
        own, own_names = levels(frame[name])
        trained = np.unique(known.codes[name])
        found = level_positions(own_names, [names[code] for code in trained])
        codes[name] = np.where(found < 0, -1, trained[found])[own]
        if (unseen := codes[name] < 0).any():
            raise InputError(
                f"In the test policies, {name!r} is "
                f"{describe_names([own_names[code] for code in np.unique(own[unseen])])} in "
                f"{describe_rows(frame.index[unseen])}, and no training policy has that level. "
                "Remove those rows, or recode the level."
            )
    numeric = {name: _bounded(frame[name]) for name in known.numeric}
    return Policies(frame, numeric, codes, known.levels)


def _complete(
    frame: pd.DataFrame, names: list[str], factors: list[str], settings: ReleaseSettings
) -> pd.DataFrame:
    require_columns(frame, names)
    if frame.empty:
        raise InputError("The table has no rows. Check the file or the filter that made it.")
    ids = [name for name in names if name == settings.id]
    complete = complete_rows(frame, names, settings.missing, factors=factors, not_factors=ids)
    return frame.loc[complete, names]


def _read_policies(frame: pd.DataFrame, settings: ReleaseSettings) -> Policies:
    numeric, codes, names = {}, {}, {}
    factors = settings.factors_in(frame)
    for name in settings.features:
        if name in factors:
            codes[name], names[name] = levels(frame[name])
            identifying = len(names[name]) > len(frame) / 2
        else:
            numeric[name] = _bounded(frame[name])
            identifying = _is_serial_number(numeric[name])
        if identifying and len(frame) >= _FEWEST_TO_SPOT_IDENTIFIERS:
            raise InputError(
                f"{name!r} looks like an identifier: its values hardly repeat. Identifiers are "
                f"never released. Take it out of {setting('features')}, or band it if it is a "
                "rating factor."
            )
    return Policies(frame[settings.guided], numeric, codes, names)


def _is_serial_number(values: Floats) -> bool:
    """Tell whole numbers that hardly repeat, in a range where chance would repeat many."""
    if (values != np.round(values)).any():
        return False
    chance_repeats = len(values) ** 2 / (2 * (np.ptp(values) + 1))
    repeats = len(values) - len(pd.unique(values))
    return bool(chance_repeats > 20 and repeats <= min(chance_repeats, len(values)) / 100)


def _bounded(column: pd.Series) -> Floats:
    values = numbers(column)
    if (wild := ~(np.abs(values) < _LARGEST)).any():
        raise InputError(
            f"{column.name!r} is not a number below {_LARGEST:g} in "
            f"{describe_rows(column.index[wild])}. Correct the values, or rescale them."
        )
    return values


def _total(column: pd.Series) -> Floats:
    values = _bounded(column)
    if (values < 0).any():
        raise InputError(
            f"{column.name!r} is negative in {describe_rows(column.index[values < 0])}. "
            "Net those rows against the ones that they correct, or remove them."
        )
    return values


def _capped(amount: Floats, claims: Floats, cap: float) -> Floats:
    """Cap each policy's mean cost of a claim. Its single claims are not in the table."""
    capped = np.where(claims > 0, np.minimum(amount, cap * claims), amount)
    if (cut := capped < amount).any():
        warn(
            f"The cap cuts the amounts of {cut.sum():,} policies, by "
            f"{number((amount - capped).sum())} in all ({percent(1 - capped.sum() / amount.sum())} "
            "of the total). Prices leave that excess out: add it back as a loading."
        )
    return capped


def _distinct_values(column: pd.Series) -> Ints:
    if is_factor(column):
        return levels(column)[0]
    return np.unique(numbers(column), return_inverse=True)[1]


def _exposed(portfolio: Portfolio) -> Portfolio:
    idle = portfolio.exposure == 0
    if not idle.any():
        return portfolio
    if idle.all():
        raise InputError(
            f"The exposure is 0 in every row. Check the column named by {setting('exposure')}."
        )
    warn(f"Left out {idle.sum():,} of {len(idle):,} rows, whose exposure is 0.")
    if portfolio.claims is not None and (lost := idle & (portfolio.claims > 0)).any():
        rows = describe_rows(portfolio.policies.frame.index[lost])
        warn(f"The claims in {rows} have no exposure, and are left out with their rows.")
    return portfolio[~idle]


def _warn_of_unpaired(portfolio: Portfolio) -> None:
    if portfolio.claims is None or portfolio.amount is None:
        return
    index = portfolio.policies.frame.index
    if (free := (portfolio.claims > 0) & (portfolio.amount == 0)).any():
        warn(
            f"The claims in {describe_rows(index[free])} have no amount. They count in the "
            "frequency table, and are left out of the severity table."
        )
    if (stray := (portfolio.claims == 0) & (portfolio.amount > 0)).any():
        warn(
            f"The amounts in {describe_rows(index[stray])} have no claim, and are left out of the "
            "severity table. Correct the claim counts if they should be priced."
        )
