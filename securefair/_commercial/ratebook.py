"""The ratebook: all that is needed to price a new quote. It holds no protected attribute."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Floats
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import Format, read_bytes
from securefair._base.text import percent
from securefair._commercial.market import Limit, bounded
from securefair._models.design.matrix import Design
from securefair._models.matrices import spreads
from securefair._models.perceptron import Perceptron
from securefair._pricing.model import Model
from securefair._pricing.prices.perils import Perils, decode_premium
from securefair._pricing.prices.three_prices import Premium
from securefair._tables.cells import refuse_rows, require_columns
from securefair._tables.columns.values import numbers

_BLOCK_ROWS = 8192
_TAIL = 0.001
_INSIDE = 1 - 1e-12  # keeps a price within its cap through any rounding of the last digit


class PurePremium(msgspec.Struct, frozen=True, omit_defaults=True, dict=True):
    """A column's name, or whole model files, each of which keeps its own format version."""

    column: str | None = None
    model_files: list[dict[str, Any]] = []

    def __post_init__(self) -> None:
        if (self.column is None) == (not self.model_files):
            raise ValueError("the pure premium must be either a column or models")

    @cached_property
    def premium(self) -> Premium:
        """The fitted models, if the pure premium is not a column."""
        files = (msgspec.json.encode(content) for content in self.model_files)
        return decode_premium([(data, "The ratebook's pure premium") for data in files])

    @property
    def inputs(self) -> list[str]:
        """The columns that the pure premium needs."""
        return self.premium.inputs if self.column is None else [self.column]

    @property
    def factors(self) -> list[str]:
        """Those of them that hold levels."""
        return self.premium.text_inputs if self.column is None else []

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return each row's pure premium. A model gives its discrimination-free price."""
        if self.column is not None:
            return positive(frame[self.column], "pure premium")
        prices = self.premium.prices(frame).price
        return positive(pd.Series(prices, frame.index, name="from the model"), "pure premium")


def from_models(given: Sequence[Any]) -> PurePremium:
    """Take the pure premium from one model, frequency and severity, or a project's premium.

    Each is fitted, or a file. A project's loadings are left out: the ratebook sets its own.
    """
    premium = decode_premium([_file(each) for each in given]).pure
    models = premium.models
    if len(models) == 1 and (models[0].unit.claims or models[0].family.name == "binomial"):
        warn("The pure premium's model gives a cost per claim or a probability, not a premium.")
    slim = premium.with_models([msgspec.structs.replace(m, intervals=None) for m in models])
    files = [slim] if isinstance(slim, Perils) else slim.models
    return PurePremium(model_files=[msgspec.json.decode(each.encode()) for each in files])


def _file(given: Any) -> tuple[bytes, object]:
    if isinstance(given, str | os.PathLike):
        return read_bytes(given), given
    if not isinstance(fitted := getattr(given, "_fitted", None), Model | Perils):
        raise InputError("The pure premium needs a fitted FairLinear, FairGLM or FairMLP.")
    return fitted.encode(), "The model"


def positive(column: pd.Series, what: str) -> Floats:
    """Return a column of premiums. A loading is a ratio, which means nothing at or below 0."""
    values = numbers(column)
    problem = f"The {what} ({column.name}) must be positive, but is zero, negative or missing"
    refuse_rows(column.index[~(values > 0)], problem, "Correct those quotes, or remove them.")
    return values


class Scaling(msgspec.Struct, frozen=True, omit_defaults=True):
    """Standardises the models' inputs: (clip(column, low, high) − centre) / spread.

    The limits keep one wild value from flattening its column, and a new quote from extrapolating.
    The columns are the design's, the log pure premium, and then the logarithms of other prices
    over the pure premium: the design's columns at `prices`, and last year's price if there is one.
    """

    low: list[float]
    high: list[float]
    centre: list[float]
    spread: list[float]
    prices: list[int] = []

    def __post_init__(self) -> None:
        if not len(self.low) == len(self.high) == len(self.centre) == len(self.spread):
            raise ValueError("the scaling's lists differ in length")
        if min(self.spread, default=0) <= 0 or np.greater(self.low, self.high).any():
            raise ValueError("the scaling's limits or spreads are impossible")

    def apply(self, matrix: Floats, cost: Floats, current: Floats | None) -> Floats:
        """Return the inputs for these rows of the design matrix and these premiums."""
        held = np.clip(_columns(matrix, cost, self.prices, current), self.low, self.high)
        return np.ascontiguousarray((held - self.centre) / self.spread)


def learn_scaling(matrix: Floats, cost: Floats, current: Floats | None) -> Scaling:
    """Standardise each column, but leave a rare level's indicator small."""
    prices = [at for at in range(1, matrix.shape[1]) if _is_price(matrix[:, at], cost)]
    columns = _columns(matrix, cost, prices, current)
    low = np.quantile(columns, _TAIL, axis=0, method="lower")
    high = np.quantile(columns, 1 - _TAIL, axis=0, method="higher")
    rare = low == high
    low[rare], high[rare] = columns[:, rare].min(axis=0), columns[:, rare].max(axis=0)
    held = np.clip(columns, low, high)
    centre = held.mean(axis=0)
    return Scaling(low.tolist(), high.tolist(), centre.tolist(), spreads(held).tolist(), prices)


def _is_price(column: Floats, cost: Floats) -> bool:
    """Tell whether a feature looks like another price for the same cover, such as a rival's."""
    if column.min() <= 0:
        return False
    ratios = np.log(column / cost)
    return bool(0.5 < np.exp(np.median(ratios)) < 3 and 1e-3 < ratios.std() < 0.5)


def _columns(matrix: Floats, cost: Floats, prices: list[int], current: Floats | None) -> Floats:
    others = [*matrix[:, prices].T, *([] if current is None else [current])]
    ratios = [np.log(np.maximum(other / cost, 1e-300)) for other in others]
    return np.column_stack([matrix[:, 1:], np.log(cost), *ratios])


class Renewal(msgspec.Struct, frozen=True):
    """The column of last year's price, and the share by which a price may differ from it."""

    column: str
    max_change: Annotated[float, msgspec.Meta(gt=0, lt=1)] | None


def check_bounds(bounds: Sequence[float]) -> None:
    """Refuse anything but two loadings above 0, the lower one first."""
    try:
        low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        raise InputError(
            f"{setting('bounds')} is {bounds!r}. Give the lowest and the highest loading, such as "
            "1.2,1.6."
        ) from None
    if not (0 < low < math.inf and 0 < high < math.inf):
        raise InputError(
            f"The bounds are {low:g},{high:g}, but a loading multiplies the pure premium and must "
            f"be finite and above 0. For margins of 20% to 60%, give {setting('bounds')} 1.2,1.6."
        )
    if low > high:
        raise InputError(
            f"The bounds {low:g},{high:g} are reversed. Give the lower bound first: "
            f"{setting('bounds')} {high:g},{low:g}."
        )
    if low == high:
        raise InputError(f"Both bounds are {low:g}, which leaves nothing to optimise. Widen them.")


def loading_limits(
    bounds: Sequence[float], cost: Floats, current: Floats | None, max_change: float | None
) -> tuple[Limit, Limit]:
    """Return the lowest and highest loading. Where cap and bounds conflict, the cap holds."""
    low, high = float(bounds[0]), float(bounds[1])
    if current is None or max_change is None:
        return low, high
    least = current * (1 - max_change) / _INSIDE / cost
    most = current * (1 + max_change) * _INSIDE / cost
    below, above = most < low, least > high
    if (below | above).any():
        warn(
            f"For {(below | above).sum():,} of {len(cost):,} quotes, no price within "
            f"{percent(max_change)} of the current one is within the bounds. The cap holds, so "
            f"{below.sum():,} loadings are below {low:g} and {above.sum():,} above {high:g}. To "
            f"keep both limits, widen {setting('bounds')} or {setting('max_change')}."
        )
    return np.clip(low, least, most), np.clip(high, least, most)


class RatebookRecord(msgspec.Struct, frozen=True):
    """How a ratebook was made. No price depends on it."""

    rows: int
    conversion: float | None
    conversion_weight: float
    fairness: float
    penalty: str
    penalize: str
    warnings: list[str]


class Ratebook(msgspec.Struct, frozen=True, omit_defaults=True):
    """price = pure premium × (a + (b − a) sigmoid(network(scaled design row, log premium)))."""

    bounds: tuple[float, float]
    record: RatebookRecord
    pure_premium: PurePremium
    design: Design
    scaling: Scaling
    hidden: list[Annotated[int, msgspec.Meta(ge=1)]]
    weights: list[float]
    renewal: Renewal | None = None

    def __post_init__(self) -> None:
        check_bounds(self.bounds)
        columns, prices = len(self.design.names), self.scaling.prices
        if (
            len(self.scaling.low) != columns + len(prices) + (self.renewal is not None)
            or not all(0 < at < columns for at in prices)
            or len(self.weights) != self._network().n_weights
        ):
            raise ValueError("the design, the scaling and the network's weights do not agree")

    def _network(self) -> Perceptron:
        return Perceptron(len(self.scaling.low), self.hidden)

    @property
    def inputs(self) -> list[str]:
        """The columns that a quote needs."""
        current = [] if self.renewal is None else [self.renewal.column]
        return list(dict.fromkeys([*self.design.inputs, *self.pure_premium.inputs, *current]))

    @property
    def text_inputs(self) -> list[str]:
        """Those of them that hold levels, and are read as typed."""
        return list(dict.fromkeys([*self.design.factors, *self.pure_premium.factors]))

    def quote(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the price and the loading of each row."""
        require_columns(frame, self.inputs)
        cost = self.pure_premium.of(frame)
        current = max_change = None
        if self.renewal is not None:
            current = positive(frame[self.renewal.column], "current price")
            max_change = self.renewal.max_change
        inputs = self.scaling.apply(self.design.matrix(frame), cost, current)
        network, weights = self._network(), np.array(self.weights)
        blocks = np.split(inputs, range(_BLOCK_ROWS, len(inputs), _BLOCK_ROWS))
        scores = np.concatenate([network.forward(weights, block)[0] for block in blocks])
        loading = bounded(scores, *loading_limits(self.bounds, cost, current, max_change))
        price = cost * loading
        remedy = "Check those quotes' pure premiums, and that the ratebook was not edited."
        refuse_rows(frame.index[~np.isfinite(price)], "The price overflows", remedy)
        return pd.DataFrame({"price": price, "loading": loading}, index=frame.index)

    def encode(self) -> bytes:
        """Return the content of a ratebook file, in the oldest format that holds it."""
        return _RATEBOOK.encode(self, 2 if self.renewal or self.scaling.prices else 1)


_RATEBOOK = Format(Ratebook, "ratebook", 2)


def decode_ratebook(data: bytes, *, source: object) -> Ratebook:
    """Parse and check a ratebook file. `source` names it in messages."""
    ratebook = _RATEBOOK.decode(data, source)
    _ = ratebook.inputs  # decodes any models in it, so that their faults show on loading
    return ratebook
