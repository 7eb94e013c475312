"""The report's section on privacy: the settings, what each party saw, and the limits."""

import math
from collections.abc import Callable, Mapping, Sequence

from securefair._base.text import Table, epsilon_text
from securefair._pricing.model import Model
from securefair._pricing.prices.comparison import PriceEffects, by_job, total_spending
from securefair._pricing.results import privacy_lines
from securefair._report.page import Block, Bullets, Heading, Note, Section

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
    ("Insurer", "Rating factors, claims and every reported group.", "True groups, if π < 1."),
    ("TTP", "Nothing: no TTP took part, and nothing was encrypted.", None),
    _COLLECTOR,
)


def _verified(models: Sequence[Model]) -> bool:
    return all(model.record.spending and model.record.spending.verifier for model in models)


def _sees_answers_only(models: Sequence[Model]) -> bool:
    return all(m.record.spending and m.record.protocol != "plain" for m in models)


def leading_epsilon(models: Sequence[Model]) -> tuple[str, str]:
    """Return the ε that bounds what the insurer learns of a person, with its name."""
    if _sees_answers_only(models) and (spent := total_spending(models)):
        return "answer ε, against the insurer", epsilon_text(spent[0])
    return "local ε", epsilon_text(max(model.epsilon for model in models))


def guarantee(models: Sequence[Model]) -> list[str]:
    """Say how the groups and the claims were protected, and which ε matters to whom."""
    limits = _limits(models)
    return [privacy_summary(models), *limits[2:3] * _sees_answers_only(models), limits[0]]


def privacy_summary(models: Sequence[Model]) -> str:
    """Say in a sentence or two how the groups and the claims were protected."""
    weakest = max(models, key=lambda model: model.epsilon)
    groups = (
        "The groups were not randomized, so they have no privacy protection."
        if math.isinf(weakest.epsilon)
        else f"Each person's group was randomized, and kept with probability "
        f"{weakest.keep_probability:.3g} (local ε = {epsilon_text(weakest.epsilon)})."
    )
    if weakest.attributes:
        each = "; ".join(f"{a.name} has {a.mechanism}" for a in weakest.attributes)
        groups = f"Each attribute was randomized on its own: {each}. The losses add up."
    if (spent := _spent(models)) is not None:
        groups += f" The TTP's answers were private (noisy), and spent {spent}."
        groups += (
            " A verifier approved each request."
            if _verified(models)
            else " No verifier checked them."
        )
    protocols = {model.record.protocol for model in models}
    if "plain" in protocols:
        which = "The fit" if len(protocols) == 1 else "One of the fits"
        return f"{groups} {which} ran in the clear, with the reported groups at hand."
    if any(model.record.simulated for model in models):
        return f"{groups} The fit ran under encryption, with all parties simulated on one machine."
    return f"{groups} The third party (TTP) got the rating factors and claims only encrypted."


def _spent(models: Sequence[Model]) -> str | None:
    """Say what the fits spent together, if all had private answers."""
    if (spent := total_spending(models)) is None:
        return None
    return f"answer ε = {epsilon_text(spent[0])} at δ = {spent[1]:g}{' in all' * (len(models) > 1)}"


def privacy_section(compared: PriceEffects) -> Section:
    """State the settings and what they do and do not protect."""
    models = compared.models
    jobs = {}
    for own in by_job(models):
        targets = [compared.names(model.unit.target) for model in own]
        jobs[f"Model{'s' * (len(own) > 1)} of {', '.join(targets)}"] = own[0]
    blocks: list[Block] = [_settings(compared, jobs)]
    for heading, model in jobs.items():
        blocks += [f"{heading}. " * (len(jobs) > 1) + line for line in privacy_lines(model)]
    blocks.append(Heading("What each party saw"))
    if any(model.record.simulated for model in models):
        blocks.append(
            Note(
                "This was a simulation: one machine played every party and held all the data. "
                "The table shows what each party's part of the program received."
            )
        )
    fourth = [_VERIFIER] if any(_verified([model]) for model in models) else []
    for encrypted, seen in ((True, (*_SEEN_ENCRYPTED, *fourth)), (False, _SEEN_PLAIN)):
        targets = [
            compared.names(m.unit.target)
            for m in models
            if (m.record.protocol != "plain") == encrypted
        ]
        if targets:
            caption = f"In the fit of {' and '.join(targets)}"
            blocks.append(Table(caption, ["Party", "Saw", "Did not see"], seen))
    blocks += [Heading("What is not protected"), Bullets(_limits(models))]
    return Section("Privacy", blocks)


def _settings(compared: PriceEffects, jobs: Mapping[str, Model]) -> Table:
    models = jobs.values()
    settings: dict[str, Callable[[Model], object]] = {
        "Keep probability (π)": lambda m: (
            "; ".join(f"{compared.names(a.name)} {a.keep_probability:.4g}" for a in m.attributes)
            or f"{m.keep_probability:.4g}"
        ),
        "Local ε (privacy loss)": lambda m: epsilon_text(m.epsilon),
        "Answers": lambda m: "exact" if m.record.spending is None else "private",
        "Verified": lambda m: "yes" if _verified([m]) else "no",
        "Protocol": lambda m: m.protocol_used,
    }
    if any(model.record.traffic for model in models):
        settings |= {
            "Exchanges with the TTP": lambda m: m.record.traffic and m.record.traffic.exchanges,
            "Numbers that the TTP released": lambda m: (
                m.record.traffic and m.record.traffic.numbers_released
            ),
        }
    header = ["Setting", *jobs]
    rows: list[Sequence[object]] = [
        header,
        *([name, *map(read, models)] for name, read in settings.items()),
    ]
    top, *rest = rows if len(jobs) < 4 else list(zip(*rows, strict=True))  # to fit a sheet of paper
    return Table("", list(map(str, top)), rest)


def _limits(models: Sequence[Model]) -> list[str]:
    epsilon, spent = max(model.epsilon for model in models), _spent(models)
    encrypted = [model.record.protocol != "plain" for model in models]
    private = _sees_answers_only(models)
    who = "the TTP" if private else "the insurer"
    limits = [
        "With a keep probability of 1, the reported group is the true group. There is no "
        f"guarantee for it against {who if private else 'the insurer or the TTP'}."
        if math.isinf(epsilon)
        else f"Against {who}, the guarantee for a person's group is ε-local differential "
        "privacy and no more: a reported group changes the odds on the true one by a factor of "
        f"at most {math.ceil(round(math.exp(epsilon) * 10, 6)) / 10:g}. It holds only if each "
        "person was randomized once.",
        "Randomizing hides a group only as far as the rating factors and claims do not reveal it.",
    ]
    if private and _verified(models):
        limits.append(
            f"Against the insurer, these answers have {spent}, whatever it sent, and other fits on "
            "the same labels add to that. In return, the verifier saw what the requests "
            "show of rating factors and claims. If the verifier or the TTP colluded with the "
            "insurer, or any fit on these reports was exact or unverified, the local guarantee is "
            "all that is certain. Who was surveyed is known to the insurer."
        )
    elif private:
        limits.append(
            f"Against the insurer, these answers have {spent}, and other fits on the same labels "
            "add to that. It holds only if the insurer kept its values within their bound, which "
            "no verifier checked. An insurer that cheats can read every reported group in one job, "
            "and the local guarantee is all that is left. Who was surveyed is known to the insurer."
        )
    elif any(encrypted):
        limits.append(
            "The numbers that the TTP releases can reveal reported groups to the insurer, above "
            "all in small levels and over repeated fits. Encryption does not prevent that."
        )
    if spent is not None and not private:
        limits.append(
            "A fit in the clear has the reported groups, so the noise of its private answers "
            "protects nobody. It only shows what that noise would cost."
        )
    if any(encrypted):
        limits += [
            "The insurer and the TTP together could match every reported group to its policy.",
            "Nothing proves that the TTP computed honestly. The checks catch faults, not a "
            "careful cheat.",
        ]
    return limits
