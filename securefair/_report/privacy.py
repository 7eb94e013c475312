"""The report's sections on privacy: the guarantee, what each party saw, and the limits."""

import math
from collections.abc import Iterator, Sequence

from securefair._base.text import Table, epsilon_text
from securefair._pricing.model import Model
from securefair._pricing.prices.comparison import Names
from securefair._pricing.results import by_job, total_spending
from securefair._pricing.summary import noise_sentence, privacy_lines
from securefair._report.page import Block, Bullets, Heading, Note

_COLLECTOR = (
    "Collector",
    "Each person's identifier, and the true group if it did the randomizing.",
    "Rating factors, claims and prices.",
)
_SEEN_ENCRYPTED = (
    (
        "Insurer",
        "Its own rating factors and claims, and the sums or coefficients that the TTP released.",
        "True groups. It is not sent the reported groups either, but see the limits below.",
    ),
    (
        "TTP",
        "Reported groups, keyed hashes of the identifiers and their repeats, the size of the "
        "problem, the number of exchanges, and ciphertexts.",
        "Rating factors, claims, coefficients, prices and true groups.",
    ),
    _COLLECTOR,
)
_VERIFIER = (
    "Verifier",
    "Each person's values, which show rating factors and claims, and the job's secret key.",
    "Identifiers or their hashes, reported and true groups, and the TTP's sums.",
)
_SEEN_PLAIN = (
    ("Insurer", "Rating factors, claims and every reported group.", "True groups, if randomized."),
    ("TTP", "Nothing: no TTP took part, and nothing was encrypted.", None),
    _COLLECTOR,
)


def _encrypted(model: Model) -> bool:
    return model.record.protocol != "plain"


def _against_insurer(models: Sequence[Model]) -> tuple[float, float] | None:
    """Return the answer ε and its δ, if the insurer saw private answers and nothing else."""
    return total_spending(models) if all(map(_encrypted, models)) else None


def leading_epsilon(models: Sequence[Model]) -> tuple[str, str]:
    """Return the ε that bounds what the insurer learns of a person, with its name."""
    if spent := _against_insurer(models):
        return "answer ε, against the insurer", epsilon_text(spent[0])
    return "local ε", epsilon_text(max(model.epsilon for model in models))


def guarantee(models: Sequence[Model], names: Names) -> Iterator[str]:
    """Say how the groups and the claims were protected, and which ε matters to whom."""
    weakest, spent = max(models, key=lambda model: model.epsilon), _against_insurer(models)
    if not all(map(_encrypted, models)):
        which = "One of the fits" if any(map(_encrypted, models)) else "The fit"
        yield f"{which} ran in the clear, with the reported groups at hand."
    elif any(model.record.simulated for model in models):
        yield "The fit ran under encryption, with all parties simulated on one machine."
    else:
        yield "The third party (TTP) got the rating factors and claims only encrypted."
    if spent:
        condition = (
            "A verifier approved each request, so that holds whatever the insurer sent. In "
            "return, the verifier saw what the requests show of rating factors and claims. If it "
            "or the TTP colluded with the insurer, or any fit on these groups was exact or "
            "unverified, only the local ε is certain."
            if all(model.record.verified for model in models)
            else "It holds only if the insurer kept its values within their bound, which no "
            "verifier checked. An insurer that cheats can read every reported group in one job, "
            "and then only the local ε protects people."
        )
        yield (
            "Against the insurer, the TTP's answers were private (noisy), and spent answer "
            f"ε = {epsilon_text(spent[0])} at δ = {spent[1]:g} in all. Other fits on the same "
            f"labels add to that. {condition} Who was surveyed is known to the insurer."
        )
    who = "the TTP" if spent else "the insurer and any TTP"
    if math.isinf(weakest.epsilon):
        yield f"Groups that were not randomized have no privacy protection from {who}."
        return
    odds = math.ceil(round(math.exp(weakest.epsilon) * 10, 6)) / 10
    yield (
        f"Each person's group was randomized. {noise_sentence(names.model(weakest))} Against "
        f"{who}, only the local ε protects people: a reported group "
        f"changes the odds on the true one by a factor of at most {odds:g}. It holds only if each "
        "person was randomized once."
    )


def details(models: Sequence[Model], names: Names) -> Iterator[Block]:
    """State each job's settings, what each party saw, and what the guarantee leaves open."""

    def targets(own: Sequence[Model]) -> str:
        return ", ".join(names(model.unit.target) for model in own)

    for own in by_job(models):
        yield " ".join([f"The fit of {targets(own)}.", *privacy_lines(names.model(own[0]))])
    yield Heading("What each party saw")
    if any(model.record.simulated for model in models):
        yield Note(
            "This was a simulation: one machine played every party and held all the data. "
            "The table shows what each party's part of the program received."
        )
    fourth = [_VERIFIER] if any(model.record.verified for model in models) else []
    for encrypted, seen in ((True, (*_SEEN_ENCRYPTED, *fourth)), (False, _SEEN_PLAIN)):
        if own := [model for model in models if _encrypted(model) == encrypted]:
            yield Table(f"In the fit of {targets(own)}", ["Party", "Saw", "Did not see"], seen)
    yield Heading("Further limits")
    yield Bullets(_limits(models))


def _limits(models: Sequence[Model]) -> Iterator[str]:
    yield "Randomizing hides a group only as far as rating factors and claims do not reveal it."
    encrypted, private = any(map(_encrypted, models)), _against_insurer(models)
    if encrypted and not private:
        yield (
            "The numbers that the TTP releases can reveal reported groups to the insurer, above "
            "all in small levels and over repeated fits. Encryption does not prevent that."
        )
    if total_spending(models) and not private:
        yield (
            "A fit in the clear has the reported groups, so the noise of its private answers "
            "protects nobody. It only shows what that noise would cost."
        )
    if encrypted:
        yield "The insurer and the TTP together could match every reported group to its policy."
        yield (
            "Nothing proves that the TTP computed honestly. The checks catch faults, not a "
            "careful cheat."
        )
