"""What the user chooses about a release, checked before any work starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from securefair._base.errors import InputError, require_choice, require_whole, setting
from securefair._models.design.matrix import design_inputs
from securefair._tables.columns.values import is_factor
from securefair.core._gaussian import LARGEST_EPSILON

_METHODS = ("k-means", "hierarchical", "optics", "affinity-propagation")
_MOST_ROWS_PER_CLUSTER = 20


@dataclass(frozen=True, kw_only=True)
class ReleaseSettings:
    """`Microaggregator` documents the fields, and it and the command line hold their defaults."""

    features: Sequence[str]
    exposure: str | None
    claims: str | None
    amount: str | None
    id: str | None
    categorical: Sequence[str]
    missing: str
    min_size: int
    method: str
    n_clusters: int | None
    rows_per_cluster: int | None
    levels: str
    pilot: bool
    guide: str | None
    diverse: str | None
    min_diversity: int | None
    seed: int
    totals: str | None
    cap: float | None
    claims_epsilon: float | None
    claims_delta: float
    max_claims: int

    def __post_init__(self) -> None:
        self._check_columns()
        self._check_numbers()
        self._check_recipe()
        self._check_privacy()

    @property
    def summed(self) -> list[str]:
        """The columns that are added up."""
        return [name for name in (self.exposure, self.claims, self.amount) if name is not None]

    @property
    def inputs(self) -> list[str]:
        """Every column that is read."""
        names = (*self.features, *self.summed, self.id, self.diverse)
        return list(dict.fromkeys(name for name in names if name is not None))

    @property
    def text_inputs(self) -> list[str]:
        """The columns to read exactly as typed."""
        return [*self.categorical, *([] if self.id is None else [self.id])]

    @property
    def guided(self) -> list[str]:
        """The features that the guide names."""
        return [] if self.guide is None else design_inputs(None, self.guide)

    @property
    def priced(self) -> bool:
        return self.claims is not None or self.amount is not None

    @property
    def private(self) -> bool:
        return self.claims_epsilon is not None

    @property
    def modelled(self) -> bool:
        """Whether the pilot gives the totals. Plain means, modes or no pilot mean exact ones."""
        if self.totals is not None or self.private:
            return self.totals != "exact"
        return self.priced and self.pilot and self.levels == "shares" and self.rows_per_cluster != 1

    @property
    def wanted_rows(self) -> int:
        """The rows for each cluster, if the table is large enough."""
        if self.rows_per_cluster is not None:
            return self.rows_per_cluster
        return min(3, self.min_size // 2) if self.priced and self.levels == "shares" else 1

    def factors_in(self, frame: pd.DataFrame) -> list[str]:
        """Return the features that are factors in this table."""
        return [n for n in self.features if n in self.categorical or is_factor(frame[n])]

    def _check_columns(self) -> None:
        if isinstance(self.features, str) or isinstance(self.categorical, str):
            raise InputError(
                f"Give {setting('features')} and {setting('categorical')} as lists of names, not "
                "as one string."
            )
        if not len(self.features):
            raise InputError(
                f"No features are named. List the columns to release in {setting('features')}."
            )
        if self.id in self.features:
            raise InputError(
                f"{self.id!r} is the identifier, and is never released. Take it out of "
                f"{setting('features')}."
            )
        named = [*self.features, *self.summed, *([] if self.id is None else [self.id])]
        for name in named:
            if named.count(name) > 1:
                raise InputError(
                    f"{name!r} is named twice. A column is a feature, the exposure, the claims, "
                    "the amount or the identifier: give it one role."
                )
        guided = self.guided
        for flag, names in ((setting("categorical"), self.categorical), (setting("guide"), guided)):
            for name in names:
                if name not in self.features:
                    raise InputError(f"{flag} names {name!r}. Add it to {setting('features')} too.")

    def _check_numbers(self) -> None:
        require_whole(
            self.min_size, setting("min_size"), 2, "A cluster of one is the policy itself."
        )
        require_whole(self.seed, setting("seed"), 0)
        if self.n_clusters is not None:
            require_whole(self.n_clusters, setting("n_clusters"), 1)
        if self.min_diversity is not None:
            require_whole(
                self.min_diversity, setting("min_diversity"), 2, "One value hides nothing."
            )
        if self.rows_per_cluster is not None:
            require_whole(self.rows_per_cluster, setting("rows_per_cluster"), 1)
            if self.rows_per_cluster > _MOST_ROWS_PER_CLUSTER:
                raise InputError(
                    f"{setting('rows_per_cluster')} is {self.rows_per_cluster}, and the limit is "
                    f"{_MOST_ROWS_PER_CLUSTER}. More than 3 add little."
                )

    def _check_recipe(self) -> None:
        require_choice(self.method, setting("method"), _METHODS)
        require_choice(self.levels, setting("levels"), ("shares", "modes"))
        if self.totals is not None:
            require_choice(self.totals, setting("totals"), ("modelled", "exact"))
        if self.modelled and self.levels == "modes":
            raise InputError(
                "Modes go with exact totals only, and have no privacy noise. Drop "
                f"{setting('levels')}, or {setting('totals')} and {setting('claims_epsilon')}."
            )
        if self.n_clusters is not None and self.method not in ("k-means", "hierarchical"):
            raise InputError(
                f"{self.method} finds the number of clusters by itself. Drop "
                f"{setting('n_clusters')}, or use k-means or hierarchical."
            )
        if self.min_diversity is not None and self.diverse is None:
            raise InputError(
                f"{setting('min_diversity')} needs a column. Name it with {setting('diverse')}."
            )

    def _check_privacy(self) -> None:
        if self.cap is not None:
            _require_between(self.cap, "cap", 0, math.inf, "Give an amount above 0.")
            if self.amount is None:
                raise InputError(f"{setting('cap')} needs amounts. Name {setting('amount')}.")
        require_whole(self.max_claims, setting("max_claims"), 1)
        _require_between(
            self.claims_delta, "claims_delta", 1e-15, 0.01, "Give a number from 1e-15 to 0.01."
        )
        if self.claims_epsilon is None:
            return
        remedy = f"Give a number above 0 and at most {LARGEST_EPSILON:g}."
        _require_between(self.claims_epsilon, "claims_epsilon", 0, LARGEST_EPSILON, remedy)
        conflicts = {
            f"claims to protect. Name {setting('claims')} or {setting('amount')}": not self.priced,
            f"modelled totals. Drop {setting('totals')}": not self.modelled,
            f"a bound on the cost of a claim. Give {setting('cap')}, and choose it without "
            "looking at these claims": self.amount is not None and self.cap is None,
            f"clusters that do not depend on the claims. Drop {setting('diverse')}": (
                self.diverse is not None and self.diverse in (self.claims, self.amount)
            ),
        }
        for need, unmet in conflicts.items():
            if unmet:
                raise InputError(f"{setting('claims_epsilon')} needs {need}.")


def _require_between(value: object, name: str, low: float, high: float, remedy: str) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low <= number <= high and 0 < number < math.inf):
        raise InputError(f"{setting(name)} is {value!r}. {remedy}")
