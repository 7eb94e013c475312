"""A search for the segments in which real claims depart from a release's.

A segment is a range or a level of each of two features. Some policies are searched, and what is
found is checked on the others. Cities are found without any claims, so all policies can check one.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from securefair._anonymity.encoding import EncodedFeature
from securefair._anonymity.inputs import Policies, likely_coordinates
from securefair._anonymity.samples import Sample, Source
from securefair._base.arrays import Floats
from securefair._models.matrices import quantile_edges

COLUMNS = "segment table bounds policies actual released deviation exposure released_exposure z"
_BANDS = 24
_MOST_SEGMENTS = 5  # in each search
_FEWEST_CLAIMS = 30
# The standard errors at which a segment is found, and confirmed, and at which a city is. Chance
# confirms one segment in 400, and one city in 160.
_FOUND, _CONFIRMED, _CITY_CONFIRMED = 3.0, 2.8, 2.5
_CROWDED = 2.0  # a city's weight, over what its two ranges would share if they were independent


class _Axis:
    """A feature in bands or levels, and the runs of them that a segment may have.

    The first run is the whole range. The `codes` are the policies', then the released rows'.
    """

    def __init__(self, feature: EncodedFeature, policies: Policies, rows: Sample) -> None:
        own, released = feature.of(policies), rows.values[:, rows.encoding.columns[feature.name]]
        if feature.is_factor:
            self.codes, count = np.append(own, released.argmax(axis=1)), released.shape[1]
            starts, stops = np.arange(count), np.arange(count) + 1
        else:
            inner = quantile_edges(own, _BANDS)  # a band lies above one edge, and up to the next
            self.codes, count = np.searchsorted(inner, np.append(own, released)), len(inner) + 1
            self.edges = np.r_[-np.inf, inner, np.inf]
            starts, stops = np.triu_indices(count + 1, 1)
        self.feature = feature
        self.starts, self.stops = np.append(0, starts), np.append(count, stops)

    def bounds(self, run: int) -> list[float] | str:
        if self.feature.is_factor:
            header = self.feature.headers[list(self.feature.header_columns).index(self.starts[run])]
            return header[len(self.feature.name) + 1 : -1]
        return [float(self.edges[end[run]]) for end in (self.starts, self.stops)]


def _sums(one: _Axis, other: _Axis, values: Floats) -> Floats:
    """Return [value, run of one, run of the other]: the sums over every segment."""
    shape = one.stops[0] + 1, other.stops[0] + 1
    cells = (one.codes + 1) * shape[1] + other.codes + 1
    below = np.array([np.bincount(cells, each, shape[0] * shape[1]) for each in values])
    below = below.reshape(-1, *shape).cumsum(axis=1).cumsum(axis=2)
    strips = below[:, one.stops] - below[:, one.starts]
    return strips[:, :, other.stops] - strips[:, :, other.starts]


def _best(
    axes: list[_Axis], values: Floats, frequency: bool, city: bool
) -> list[tuple[_Axis, int]] | None:
    """Return the most crowded segment for a `city`, or else that whose claims depart most.

    Both are scored in standard errors, at a dispersion of 1.
    """
    best, least = None, _FOUND
    for one, other in list(itertools.combinations(axes, 2)) or [(axes[0], axes[0])]:
        weight, total, row_weight, row_total = _sums(one, other, values).clip(min=1e-9)
        expected = weight * row_total / row_weight
        claims = expected if frequency else weight
        usable = (claims >= _FEWEST_CLAIMS) & (row_weight > 1e-6 * row_weight[0, 0])
        ratio = total / expected
        if city:
            ratio = weight * weight[0, 0] / (weight[:, :1] * weight[0])
            usable &= ratio > _CROWDED
            claims = claims / ratio
        scores = usable * np.abs(np.sqrt(ratio) - 1) * 2 * np.sqrt(claims)
        if scores.max() >= least:
            runs, least = np.unravel_index(scores.argmax(), scores.shape), scores.max()
            best = [(one, int(runs[0])), (other, int(runs[1]))]
    return best


def _search(source: Source, rows: Sample) -> Iterator[tuple[object, ...]]:
    """Take each segment out, and search again. One that is mostly reported already is skipped.

    Cities come first, then the map, since among all pairs of features chance would hide them.
    """
    policies, frequency = source.policies, source.name == "frequency"
    axes = [_Axis(feature, policies, rows) for feature in rows.encoding.features]
    weights = np.append(source.sample.weights, rows.weights)
    totals = np.append(source.sample.totals, rows.totals)
    real = np.arange(len(weights)) < len(policies)
    searched = np.append(policies.holders % 5 < 3, np.zeros(len(rows), dtype=bool))
    values = np.array([weights * searched, totals * searched, weights * ~real, totals * ~real])
    reported = np.zeros(len(weights), dtype=bool)
    places = source.settings.coordinates or likely_coordinates(policies)
    on_map = [each for each in axes if each.feature.name in places]
    for among, city in ((on_map, True), (on_map, False), (axes, False)):
        tried = reported.copy()
        for _ in range(_MOST_SEGMENTS if among else 0):
            if (runs := _best(among, values * ~tried, frequency, city)) is None:
                break
            inside = np.logical_and(
                *((a.starts[run] <= a.codes) & (a.codes < a.stops[run]) for a, run in runs)
            )
            tried |= inside
            own, made = inside & real, inside & ~real
            checked = own if city else own & ~searched
            actual, released = (totals[each].sum() / weights[each].sum() for each in (own, made))
            gaps, weight = totals - weights * released, weights[checked].sum()
            least = weight * released ** (1 if frequency else 2)  # Poisson's variance, or Gamma's
            # The rows are a sample too, and both sets of policies meet the same ones.
            of_rows = (gaps[made] ** 2).sum() * (weight / weights[made].sum()) ** 2
            error = np.sqrt(max((gaps[checked] ** 2).sum(), least, 1e-300) + of_rows)
            z = gaps[checked].sum() * (1 if city else np.sign(gaps[own & searched].sum())) / error
            if z > (_CITY_CONFIRMED if city else _CONFIRMED) and reported[own].mean() < 0.5:
                reported |= inside
                bounds = {a.feature.name: a.bounds(run) for a, run in runs if run}
                kept = weights[made].sum() / weights[~real].sum() * weights[real].sum()
                figures = actual, released, released / actual - 1, weights[own].sum(), kept, z
                yield _name(bounds), source.name, bounds, int(own.sum()), *figures


def _name(bounds: dict[str, list[float] | str]) -> str:
    parts = []
    for name, each in bounds.items():
        if isinstance(each, str):
            parts.append(f"{name} is {each}")
        else:
            low, high = each
            above, below = f"{low:.6g} < " * (low > -np.inf), f" ≤ {high:.6g}" * (high < np.inf)
            parts.append(f"{above}{name}{below}" if below else f"{name} > {low:.6g}")
    return " and ".join(parts) or "all policies"


def lost_segments(sources: list[Source], released: list[Sample]) -> pd.DataFrame:
    """Return the confirmed segments, the clearest first. Three holders in five are searched."""
    found = [each for pair in zip(sources, released, strict=True) for each in _search(*pair)]
    table = pd.DataFrame(found, columns=COLUMNS.split())
    return table.sort_values("z", ascending=False, ignore_index=True)
