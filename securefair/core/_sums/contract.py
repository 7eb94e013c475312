"""The one thing that solvers ask for: sums over rows under each group's correction weights.

Labels at hand answer in NumPy and a TTP answers under encryption, so one solver serves both.
Below, w[i, k] is row i's correction weight in group k, and x[i] its row of the design.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from securefair._base.arrays import Floats, Ints, Mask
from securefair._base.errors import FitError, InputError, setting
from securefair.core._gaussian import Spending, noise_deviation
from securefair.core._randomized_response import RandomizedResponse

if TYPE_CHECKING:
    import pandas as pd

# A job for "moments" uses only `total` and `descend`. No other kind can have private answers.
Purpose = Literal["moments", "regression", "network"]

ONE_SHOT_MAX_COLUMNS = 32
ONE_SHOT_AUTO_COLUMNS = 16
ROUNDS_MAX_COLUMNS = 256
TOTALS_MAX_WIDTH = 20_000
# The encrypted descent converges for eigenvalues down to this share of their upper bound.
SMALLEST_EIGENVALUE = 1e-3


@dataclass(frozen=True)
class Query:
    """`values` is indexed [group, row, j]. A first axis of length 1 serves every group."""

    values: Floats


class Total(Query):
    """Σ_i w[i, k] values[k, i, j], answered as [group, j]."""


class Product(Query):
    """Σ_i w[i, k] values[k, i, j] x[i], answered as [group, j, column]."""


class Gram(Query):
    """Σ_i w[i, k] values[k, i, j] x[i] x[i]ᵀ, answered as [group, j, column, column]."""


@dataclass(frozen=True)
class Vectors:
    """A vector for each person with a label: one for all groups if `shared`, else one for each.

    `of(people)` gives them as [1 or group, person, j], for people as `Cohort.people` numbers
    them. It is called in chunks, perhaps more than once. For private answers, each vector has a
    length of at most 1, in units that the insurer keeps to itself. A longer one is an error.
    """

    width: int
    shared: bool
    of: Callable[[Ints], Floats]


@dataclass(frozen=True)
class Answer:
    """Σ_person w[person, k] vectors[k, person, j], as [group, j].

    Each sum has independent noise of this variance, which is 0 for an exact answer. For shared
    vectors, the noise's mean over the groups has been taken out.
    """

    sums: Floats
    variance: float


@dataclass(frozen=True)
class Bounds:
    """What makes a descent private: the most that one person's rows add, and each part's cost.

    The design is not whitened again, so designᵀdesign + penalty / C1 must be at most I.
    """

    gram: float  # the Frobenius norm of Σ x xᵀ. The TTP sees it: base it on the shape alone.
    target: float  # the length of Σ x · response
    portions: tuple[float, float, float]  # of μ²: the Gram matrix, the target, the extra vectors


@dataclass(frozen=True)
class Rows:
    """The rows of a fit, as a holder of labels needs to know them."""

    used: Mask  # over all rows of the input. Sums run over the used ones, in order.
    index: "pd.Index | None"  # of all rows of the input; None if it had no index
    ids: Sequence[str] | None  # of the used rows, as typed; a person may repeat
    fingerprint: bytes  # a digest of data and settings, by which a rerun finds its job
    # The fingerprint and identifiers under which release 0.1 kept the same job.
    legacy_job_key: Callable[[], tuple[bytes, Sequence[str]]] | None = None
    # A hash of each used row's content, which orders one person's rows whatever the table's order.
    keys: NDArray[np.uint64] | None = None
    # Whether a job for moments lists its rows, as a descent needs. Otherwise it lists its people.
    listed: bool = True
    # The fingerprint under which release 0.2 kept the same job: it digested every setting.
    former_fingerprint: bytes | None = None


class Attribute(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One of several attributes, each of which was randomized on its own."""

    name: str
    groups: list[str]
    keep_probability: float

    @property
    def mechanism(self) -> RandomizedResponse:
        return RandomizedResponse(self.keep_probability, len(self.groups))


def crossed_groups(attributes: Sequence[Attribute]) -> list[str]:
    """Name every combination of the attributes' groups, the last attribute varying fastest."""
    return [" & ".join(names) for names in product(*(each.groups for each in attributes))]


@dataclass(frozen=True)
class Cohort:
    """What the holder of the labels says about the used rows."""

    groups: list[str]
    mechanism: RandomizedResponse
    matched: Mask  # rows with a label; any other has weight 0 in every group
    shares: Floats  # the mean weight over matched rows, by group; may stray outside [0, 1]
    # In a job for moments: each row's person, numbered from 0 in order of first appearance among
    # the matched rows, or −1. The shares are then means over people.
    people: Ints | None = None
    spending: Spending | None = None  # None for exact answers
    # With several attributes, the groups are their `crossed_groups` and the mechanism has π = 1:
    # the sums go by reported combination, and the insurer undoes each attribute's noise itself.
    attributes: Sequence[Attribute] = ()
    # In a job for moments: the people with a label, valid rows or not. The TTP knows this count,
    # and no other: whatever it is shown, such as `Bounds.gram`, may rest on this one alone.
    surveyed: int = 0
    from_survey: bool = False  # people gave the reports themselves
    earlier_release: bool = False  # the job was opened by release 0.2 or before
    # The job asked its first question under release 0.2, so it must go on with that release's.
    old_questions: bool = False
    job: dict[str, str] | None = None  # with a real TTP: its name, its date and its parties

    @property
    def mu(self) -> float | None:
        """The job's privacy cost, or None for exact answers."""
        return self.spending.mu if self.spending else None

    def deviation(self, portion: float) -> float:
        """Return the standard deviation of an answer's noise, which is 0 for an exact one."""
        return 0.0 if self.mu is None else noise_deviation(self.mechanism, self.mu, portion)


@dataclass(frozen=True)
class Descent:
    """The result of the one-shot protocol."""

    coefficients: Floats  # [group, column]; meaningless unless the group converged
    converged: Mask  # [group]
    certificates: Floats  # [group]
    at_fault: Mask  # [group]; an overflow spoils other groups too, and then none is marked
    extra: Answer | None = None
    gram_variance: float = 0.0  # the noise is (E + Eᵀ) / 2, and each entry of E has this variance
    target_variance: float = 0.0  # both are independent between groups


class TooImprecise(FitError):
    """The cipher cannot keep this descent private. Nothing was sent or spent: `total` may serve."""


class OtherValues(InputError):
    """A waiting job took this step with other values. Nothing was sent or spent."""


class Traffic(msgspec.Struct, frozen=True):
    """What an encrypted fit has exchanged with the TTP so far."""

    exchanges: int
    bytes_sent: int
    bytes_received: int
    numbers_released: int


class Sums(Protocol):
    """One fit's access to the labels.

    An encrypted sum is off by about 1e-8 of ‖values[k, :, j]‖ ‖column‖, so whiten the design and
    ask for differences rather than for large totals that cancel. The TTP sees the shapes of
    queries, so they must not depend on claims: give a row the value 0 rather than leave it out.
    A fit that waits for the TTP is run again from its start, so it must be deterministic.
    """

    @property
    def cohort(self) -> Cohort: ...

    @property
    def encrypted(self) -> bool: ...

    def traffic(self) -> Traffic | None:
        """Return None for labels at hand."""

    def use_design(self, design: Floats) -> None:
        """Set x, as [row, column]. Under encryption it goes up once, with the next query."""

    def ask(self, queries: Sequence[Query]) -> list[Floats]:
        """Answer the queries, in one exchange."""

    def total(self, vectors: Vectors, portion: float) -> Answer:
        """Sum the vectors, in one exchange. A private answer takes `portion` of the job's μ²."""

    def descend(
        self,
        design: Floats,
        response: Floats,
        penalty: Floats,
        extra: Vectors | None = None,
        bounds: Bounds | None = None,
    ) -> Descent:
        """Minimise Σ_i w[i, k] (response[i] − design[i] β)² + βᵀ penalty β, in one exchange.

        A group converges if its Hessian's eigenvalues, relative to C1 designᵀdesign + penalty,
        are at least `SMALLEST_EIGENVALUE`. `response` should be a residual of the pooled fit.
        The same exchange totals `extra`. Private answers need `bounds`.
        """


def choose_protocol(
    requested: str, *, linear: bool, columns: int, wide: bool = False
) -> tuple[str, str]:
    """Return the protocol of an encrypted fit, and its reason. Totals alone may be `wide`."""
    if requested not in ("auto", "one-shot", "rounds"):
        raise InputError(f"The protocol is {requested!r}. Choose auto, one-shot or rounds.")
    if requested == "one-shot":
        if not linear:
            raise InputError(
                f"One-shot fits linear models only. Use {setting('protocol', 'rounds')}."
            )
        if columns > ONE_SHOT_MAX_COLUMNS:
            raise InputError(
                f"The model has {columns} columns, and the one-shot protocol takes up to "
                f"{ONE_SHOT_MAX_COLUMNS}. Use {setting('protocol', 'rounds')}."
            )
    if columns > ROUNDS_MAX_COLUMNS and not wide:
        raise InputError(
            f"The model has {columns:,} columns, and an encrypted fit takes up to "
            f"{ROUNDS_MAX_COLUMNS} with a number for {setting('shrinkage')}. Use "
            f"{setting('shrinkage', 'auto')}, or merge rare levels."
        )
    if requested != "auto":
        return requested, "it was asked for"
    if not linear:
        return "rounds", "the model is not linear"
    if columns > ONE_SHOT_AUTO_COLUMNS:
        return "rounds", f"the linear model has {columns} columns, over {ONE_SHOT_AUTO_COLUMNS}"
    return "one-shot", f"the model is linear, with {columns} columns"


class Shape(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What the TTP sees of a query. A round's header carries it, and its layout follows it."""

    kind: Literal["total", "product", "gram"]
    count: Annotated[int, msgspec.Meta(ge=1, le=100_000)]
    shared: bool  # one set of values for all groups, rather than a set for each
