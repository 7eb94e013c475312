"""A budget as the collector signs it, and the account of what has been spent from it.

protocols/budget.md has the rules. Amounts are kept as μ², which adds up over jobs.
"""

import math
from typing import Annotated, Any

import msgspec

from securefair._base.errors import PeerError
from securefair._base.text import epsilon_text
from securefair._parties.messages.identity import Hex16, Hex32
from securefair.core import _gaussian as gaussian
from securefair.core._gaussian import Spending, epsilon_for, mu_for

# Four quarters must fit in spite of rounding. `mu_for` keeps back eight times as much.
_ROUNDING = 1e-9
DELTA_MEANING = "δ is, roughly, the chance that the answer ε does not hold."


class Budget(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The most that all of one insurer's jobs may ever learn from some kept answers."""

    answers: Hex16  # names the collector's kept answers
    account: Hex16  # names those answers and the insurer, whatever its keys (rule B-1)
    epsilon: Annotated[
        float, msgspec.Meta(ge=gaussian.SMALLEST_EPSILON, le=gaussian.LARGEST_EPSILON)
    ]
    delta: Annotated[float, msgspec.Meta(ge=1e-15, le=0.01)]
    revision: Annotated[int, msgspec.Meta(ge=0, lt=2**32)] = 0  # grows with each change
    elsewhere: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 0.0  # μ² given to an earlier TTP
    # Who must approve each request (rule V-1). A release that lacks this field refuses the set.
    verifier: Hex32 | None = None

    @property
    def mu(self) -> float:
        """The whole budget, in Gaussian differential privacy."""
        return mu_for(self.epsilon, self.delta)


class Account(msgspec.Struct):
    """All that a party knows of one budget. No event ever lowers `spent`."""

    name: Hex16
    budget: Budget | None = None  # the one in force. An insurer never sees it.
    mu: float = 0.0  # the whole budget
    delta: float = gaussian.DELTA
    granted: float = 0.0  # the largest μ² that the budget has ever had
    collector: Hex32 | None = None
    ttp: Hex32 | None = None
    insurers: list[Hex32] = []  # one insurer's keys, oldest first
    labels: list[str] = []
    disputed: bool = False  # two budgets of the latest revision named different verifiers
    # Each is a lower bound on the μ² spent, and either alone can miss jobs after a restore.
    summed: float = 0.0  # over the jobs that this party knows
    stated: float = 0.0  # the highest total that another message has named

    @property
    def spent(self) -> float:
        """The μ² that is gone."""
        return max(self.summed, self.stated)

    @property
    def left(self) -> float:
        """The μ² that remains."""
        left = self.mu**2 - self.spent
        return left if left > _ROUNDING * self.mu**2 else 0.0

    @property
    def verifier(self) -> str | None:
        """The fingerprint of the verifier that the collector demands, if any."""
        return self.budget.verifier if self.budget else None

    def grant(self, budget: Budget, ttp: str) -> None:
        """Take in a signed budget. The latest revision holds, and of two the lower (rule B-3).

        Only a later revision changes the verifier, and none removes it (rule V-1).
        """
        held = self.budget or budget
        if budget.revision > held.revision:
            verifier, self.disputed = budget.verifier or held.verifier, False
        else:
            verifier = held.verifier or budget.verifier
        if budget.revision == held.revision and budget.verifier not in (None, verifier):
            self.disputed = True
        if (budget.revision, -budget.mu) >= (held.revision, -held.mu):
            held, self.mu, self.delta, self.ttp = budget, budget.mu, budget.delta, ttp
        self.budget = msgspec.structs.replace(held, verifier=verifier)
        self.granted = max(self.granted, budget.mu**2)
        self.stated = max(self.stated, budget.elsewhere)

    def charge(self, spending: Spending, ttp: str) -> None:
        """Count a job that the TTP has opened."""
        whole, left = spending.budget_mu or 0.0, spending.left_mu or 0.0
        self.summed += spending.mu**2
        self.stated = max(self.stated, whole**2 - left**2)
        if self.budget is None:
            self.mu, self.delta, self.ttp = whole, spending.delta, ttp

    def cost(self, epsilon: float | None, share: float | None = None) -> float:
        """Return the μ of a job that asks for `epsilon`, a `share` of what is left, or neither."""
        if share is not None:  # with next to nothing left, `quote` refuses the smallest job
            return max(math.sqrt(share * self.left), mu_for(gaussian.SMALLEST_EPSILON, self.delta))
        if epsilon is not None:
            return mu_for(epsilon, self.delta)
        return self.mu * math.sqrt(gaussian.DEFAULT_SHARE)

    def quote(self, mu: float, labels: str) -> Spending:
        """Return what a job of this μ on the set `labels` would spend, or refuse it (rule B-5)."""
        if self.spent + mu**2 <= self.mu**2 * (1 + _ROUNDING):
            left = math.sqrt(max(self.mu**2 - self.spent - mu**2, 0.0))
            return Spending(mu, self.delta, self.mu, left, self.name)
        facts, asked = self.describe(), epsilon_for(mu, self.delta)
        most = allowance_text(facts["left_epsilon"])
        less = f"Ask for --answer-epsilon {most} or less, or take it all with --answer-share 1. "
        raise PeerError(
            f"This fit needs an answer ε of {epsilon_text(asked)}, and the budget of "
            f"{labels!r}, {epsilon_text(facts['answer_epsilon'])} in all, has {most} left. Nothing "
            f"was spent. {'' if most == '0' else less}Only the collector can add to the budget."
        )

    def describe(self) -> dict[str, Any]:
        """Return the budget as plain data. An ε is that of one job of the same μ²."""
        whole = self.budget.epsilon if self.budget else epsilon_for(self.mu, self.delta)
        return {
            "account": self.name,
            "answer_epsilon": whole,
            "answer_delta": self.delta,
            "spent_epsilon": epsilon_for(math.sqrt(self.spent), self.delta),
            "left_epsilon": epsilon_for(math.sqrt(self.left), self.delta),
            "spent_share": self.spent / self.mu**2 if self.mu else 0.0,
            "verifier": self.verifier,
        }


def allowance_text(epsilon: float) -> str:
    """Write an ε that is left. It is rounded down, so that a fit can ask for it."""
    return f"{math.floor(epsilon * 1000 + 1e-4) / 1000:g}"


def left_text(spending: Spending | None) -> str | None:
    """Write the ε that a job has left in its budget, if it drew on one."""
    if spending is None or spending.left_mu is None:
        return None
    return allowance_text(epsilon_for(spending.left_mu, spending.delta))
