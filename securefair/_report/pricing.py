"""The pricing report: one page on a fitted model, for a pricing committee."""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from securefair import __version__
from securefair._base import text as terminal
from securefair._base.errors import InputError, collect_warnings, setting
from securefair._base.files import PathLike, check_writable
from securefair._base.progress import task
from securefair._base.text import Table, number, percent
from securefair._pricing.model import Model, Verdict
from securefair._pricing.prices import comparison
from securefair._pricing.prices.adjustments import Renewal, price_portfolio, with_current
from securefair._pricing.prices.comparison import Names, PriceEffects
from securefair._pricing.prices.perils import as_one_model
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.results import POOLED, verdict_lines
from securefair._report import effects
from securefair._report.page import (
    Block,
    Bullets,
    Facts,
    Note,
    Page,
    PageResult,
    Section,
    write_page,
)
from securefair._report.privacy import guarantee, leading_epsilon, privacy_section
from securefair._report.relativities import factor_section, relativity_section
from securefair._tables.columns.values import as_frame

_WEAK_PROXY = 0.1
_GUARANTEE = "The privacy guarantee"
_SIDE_BY_SIDE = 2  # models in one table


class PricingReport(PageResult):
    """What `report` returns: the findings, the charts and the page."""

    def __init__(self, page: Page, rows: int) -> None:
        self._laid_out, self._rows = page, rows

    def _page(self) -> Page:
        return self._laid_out

    def _fields(self) -> dict[str, Any]:
        return {"rows": self._rows}

    def _blocks(self) -> list[terminal.Block]:
        shown = ("Summary", _GUARANTEE)
        summary = [block for s in self._page().sections if s.title in shown for block in s.blocks]
        notes = [each.text for each in summary if isinstance(each, Note) and not each.warning]
        findings = [line for each in summary if isinstance(each, Bullets) for line in each.items]
        return [f"Read {self._rows:,} rows.", *notes, *findings]


def report(
    model: Any,
    X: Any,
    *,
    severity: Any = None,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    current: Any = None,
    max_change: float | None = None,
    balance: bool = False,
    fallback: Mapping[str, object] | None = None,
    missing: str | None = None,
) -> PricingReport:
    """Report on a fitted model's prices for a portfolio. It needs nobody's group.

    Args:
        model: A fitted or loaded `FairLinear`, `FairGLM` or `FairMLP`, or a project's premium.
        X: The portfolio. It needs the features. If it also has the exposure and the target, under
            the names that they had in the fit, means are weighted and compared with the claims.
        severity: A second model, which multiplies the first within each group.
        title: The page's heading.
        names: What to call a column, a term, a group or a level (`"COLUMN:LEVEL"`).
        current: The prices paid now, or the name of their column in `X`. Adds the dislocation.
        max_change: The share by which a renewal price may differ from `current`.
        balance: Balance the renewal prices first, as `prices` does.
        fallback: By factor, the level that stands in for one that the fit never saw.
        missing: "error" or "drop", for rows that lack a value. By default, what the fit did.
    """
    from securefair._pricing.model_classes import premium_of

    if (premium := premium_of([model] if severity is None else [model, severity])) is None:
        raise InputError(
            f"model is a {type(model).__name__}. Pass a fitted FairLinear, FairGLM or FairMLP, "
            "with any severity model as severity=, or a project's premium alone. write_report also "
            "takes a fitted OptiGrad, with at most a title."
        )
    premium = premium.with_fallbacks(fallback)
    renewal: dict[str, Any] = {"current": current, "max_change": max_change, "balance": balance}
    return report_premium(
        premium, as_frame(X), title=title, names=names, missing=missing, **renewal
    )


def write_report(
    model: Any,
    X: Any,
    path: PathLike,
    *,
    severity: Any = None,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    current: Any = None,
    max_change: float | None = None,
    balance: bool = False,
    fallback: Mapping[str, object] | None = None,
    missing: str | None = None,
) -> None:
    """Write the page of `report` to `path`. `model` may also be a fitted `OptiGrad`."""
    from securefair._commercial.estimator import OptiGrad
    from securefair._report.commercial import optigrad_page

    check_writable(path)
    given: dict[str, Any] = {"severity": severity, "names": names, "fallback": fallback}
    given |= {"current": current, "max_change": max_change, "missing": missing}
    if isinstance(model, OptiGrad) and not balance and all(v is None for v in given.values()):
        write_page(path, optigrad_page(model, X, title))
    else:
        report(model, X, title=title, balance=balance, **given).write_report(path)


def report_premium(
    premium: Premium,
    frame: pd.DataFrame,
    *,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    current: Any = None,
    max_change: float | None = None,
    balance: bool = False,
    missing: str | None = None,
    extra: Sequence[Section] = (),
    warnings: Sequence[str] = (),
    data: PathLike | None = None,
) -> PricingReport:
    """Make the report. `extra` sections and earlier `warnings` come at its end.

    `data` is the file that `frame` was read from.
    """
    if balance and current is None:
        raise InputError(
            f"{setting('balance')} concerns a renewal, so it needs {setting('current')}. The "
            "report's other comparisons are always at equal total premium."
        )
    called, groups = Names(names, premium), not premium.pooled
    stamp = _stamp(premium, frame, data)
    frame, current = with_current(frame, current)
    with collect_warnings() as raised, task("Making the report", 3) as advance:
        compared = PriceEffects(price_portfolio(premium, frame, missing), called)
        advance()
        renewal = comparison.find_renewal(compared.portfolio, current, max_change, balance)
        advance()
        front, detail = [], []
        if groups:
            front = [effects.before_and_after(compared, renewal), effects.change_section(compared)]
            front.append(Section(_GUARANTEE, [Bullets(guarantee(premium.models))]))
            detail = [effects.group_section(compared), effects.proxy_section(compared)]
        detail += [
            effects.renewal_section(compared, renewal),
            factor_section(compared.pure),
            relativity_section(compared),
            effects.balance_section(compared),
            *([privacy_section(compared)] if groups else []),
            _model_section(compared),
            *extra,
        ]
        advance()
    notes = _warnings(compared, [*warnings, *raised])
    detail.append(Section("Warnings", notes or ["Neither the fit nor this report gave a warning."]))
    sections = [summary_section(compared, renewal, len(notes)), *front]
    sections += [Section(each.title, each.blocks, folded=True) for each in detail]
    parts = (
        called(name) or " × ".join(called(m.unit.target) for m in peril.models)
        for name, peril in premium.perils.items()
    )
    subtitle = f"{' + '.join(parts)}, {compared.per}."
    if groups:
        subtitle += f" Protected groups: {', '.join(map(called, premium.groups))}."
    if any(
        m.record.direct_use is None or m.record.direct_use.found
        for m in premium.models
        if m.options.base_price
    ):
        title = title or "Corrected prices"  # they may still use the group
    title = title or ("Discrimination-free prices" if groups else "Prices without groups")
    return PricingReport(Page(title, sections, subtitle, stamp), len(frame))


def _stamp(premium: Premium, frame: pd.DataFrame, data: PathLike | None) -> list[str]:
    """Name what an auditor needs to match the report to its table and to the transcripts."""
    if data is not None and Path(data).is_file():
        with Path(data).open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        table = f"Data: {Path(data).name}, SHA-256 {digest[:16]}."
    else:
        rows = pd.util.hash_pandas_object(frame.filter(premium.inputs).assign(row=0), index=False)
        table = f"Data: {len(frame):,} rows, digest {hashlib.sha256(rows.values).hexdigest()[:16]}."
    records = [model.record for model in premium.models]
    jobs = [record.job for record in records if record.job and "ttp" in record.job]
    named = {role: [job[role.lower()] for job in jobs] for role in ("Insurer", "TTP", "Collector")}
    named["Verifier"] = [
        r.spending.verifier_name or "" for r in records if r.spending and r.verified
    ]
    named["Jobs"] = [f"{job['job']} ({job['date'][:10]})" for job in jobs]
    lines = [f"{role}: {', '.join(dict.fromkeys(own))}." for role, own in named.items() if own]
    if any(r.traffic and not r.simulated and not r.job for r in records):
        lines.append("A model of an earlier release names neither its parties nor its job.")
    elif not jobs:
        lines = ["Parties: one machine played them all."] * any(r.simulated for r in records)
        lines = [*(lines or ["Parties: the insurer alone."]), "Jobs: none with a TTP."]
    return [f"Written {date.today()} by securefair {__version__}.", table, *lines]


# The summary: whether the groups differ, how sure the correction is, and what it does.


def verdict_blocks(compared: PriceEffects) -> list[Block]:
    """Give each model's verdict, and for two models the size and error of the premium's."""
    models, notes = compared.models, []
    if compared.premium.verdict is not None:
        models = [as_one_model(compared.premium)]
    for model in models:
        lines = verdict_lines(_renamed(compared, model)) or [
            "This fit does not say whether its correction can be told from noise. A GLM fitted "
            "with the default shrinkage does."
        ]
        prefix = [f"{compared.heading(model)}:"] if len(models) > 1 else []
        if model.record.from_survey:
            lines = [*lines, random_answers_line(model.shares)]
        paragraphs = lines if model.attributes else [" ".join(lines)]
        notes += [" ".join([*prefix, paragraph]) for paragraph in paragraphs]
    if len(models) > 1 and (found := comparison.correction_size(compared)):
        notes.append(
            f"The premium: together, the corrections move a typical price by {percent(found[0])}, "
            f"with an error of {percent(found[1])}."
        )
    return [Note(text) for text in notes]


def random_answers_line(shares: Sequence[float]) -> str:
    """Say how much larger the correction would be if a tenth of a survey had answered at random.

    They blur both a group's cost and the rating factors' link to it. For a group with the
    estimated share p, among K, the correction is then (p − 0.1/K)(0.9 − p + 0.1/K) / p(1 − p)
    of the true one, or less where the rating factors predict the group well.
    """
    seen = np.array(shares)
    genuine = seen - 0.1 / len(seen)
    size = "larger, and for the smallest group perhaps many times larger"
    if genuine.min() > 0:
        growth = seen * (1 - seen) / (genuine * (0.9 - genuine)) - 1
        ends = dict.fromkeys(percent(each, decimals=0) for each in (growth.min(), growth.max()))
        size = f"about {' to '.join(ends)} larger, or more if the rating factors reveal the group"
    return (
        "The groups come from a survey. People who answer at random shrink the correction, and no "
        f"test can find them. If a tenth had done so, the true correction would be {size}."
    )


def _renamed(compared: PriceEffects, model: Model) -> Model:
    names = compared.names

    def renamed(verdict: Verdict) -> Verdict:
        factors: dict[str, float] = {}
        for term, size in verdict.factors.items():  # of two with one name, the larger stays
            factors.setdefault(names.term(term), size)
        return replace(verdict, factors=factors, attributes=[*map(renamed, verdict.attributes)])

    if model.verdict is None:
        return model
    attributes = [
        replace(each, name=names(each.name), groups=[*map(names, each.groups)])
        for each in model.attributes
    ]
    groups = [*map(names, model.groups)]
    return replace(model, groups=groups, attributes=attributes, verdict=renamed(model.verdict))


def summary_section(compared: PriceEffects, renewal: Renewal | None, n_warnings: int) -> Section:
    """Give the headline figures and the findings."""
    portfolio, models = compared.portfolio, compared.models
    facts: list[tuple[str, object]] = [
        ("rows priced", len(portfolio.weights)),
        (f"mean price, {compared.per}", portfolio.mean(portfolio.prices.price)),
    ]
    findings = [_total_finding(compared)]
    findings += _cap_sentences(compared) if len(models) <= _SIDE_BY_SIDE else []
    if renewal is not None and compared.premium.pooled:
        findings.append(" ".join(effects.renewal_summary(renewal)))
    blocks: list[Block]
    if compared.premium.pooled:
        blocks = [Note(POOLED, warning=True), Facts(facts), Bullets(findings)]
    else:
        if len(compared.changes):
            facts.append(("mean size of a change", percent(float(np.abs(compared.changes).mean()))))
        facts.append(leading_epsilon(models))
        findings[:0] = [
            *(_on_direct_use(m, compared.names) for m in models if m.options.base_price),
            *_change_findings(compared),
            *_group_findings(compared),
            *_proxy_findings(compared),
        ]
        blocks = [
            *verdict_blocks(compared),
            Facts(facts),
            _introduction(compared),
            Bullets(findings),
        ]
    if n_warnings:
        count = "the warning" if n_warnings == 1 else f"the {n_warnings} warnings"
        blocks.append(Note(f"Read {count} at the end before using these prices.", warning=True))
    return Section("Summary", blocks)


def _cap_sentences(compared: PriceEffects) -> list[str]:
    return [
        f"{compared.heading(m)}: " * (len(compared.models) > _SIDE_BY_SIDE)
        + m.record.cap.sentence(base_price=bool(m.options.base_price))
        for m in compared.models
        if m.record.cap
    ]


def _introduction(compared: PriceEffects) -> str:
    fitted = "fitted so that other rating factors do not stand in for the protected group"
    against = "They are compared here with the unawareness price"
    if not compared.base_prices:
        both = "are expected claims, without expenses or margin"
        both = both if compared.pure is compared else "have the same loadings"
        return (
            f"These prices do not use a customer's group, and they are {fitted}. {against}, which "
            f"simply leaves the group out. Both {both}."
        )
    own = " × ".join(map(compared.names, compared.base_prices))
    return (
        f"These prices are your own ({own}) with a correction, {fitted}. {against}, which here is "
        "your price as given."
    )


def _on_direct_use(model: Model, names: Names) -> str:
    """Say no more of a base price than its fit has tested."""
    price, use = names(str(model.options.base_price)), model.record.direct_use
    if use is None:
        return f"Whether {price} itself uses the group was not tested. If it does, so do these."
    if not use.found:
        return f"The fit tested {price} for direct use of the group, and found none."
    return (
        f"{price} seems to use the group directly, by about {percent(use.size)} at equal features. "
        "The correction does not remove that: rebuild the price from the features alone."
    )


def _change_findings(compared: PriceEffects) -> list[str]:
    if not compared.moves:
        return [effects.NO_MOVE] if len(compared.changes) else []
    more, less = comparison.shares_moved(compared.changes)
    low, high = (percent(end, signed=True) for end in np.quantile(compared.changes, [0.05, 0.95]))
    sentences = [
        f"At equal total premium, {more:.0%} of the rows pay more and {less:.0%} pay less. "
        f"Nine in ten change by between {low} and {high}."
    ]
    if compared.only_noise:
        return [f"{sentences[0]} These changes cannot be told from noise."]
    movers = [
        f"The largest {move} is where {row.factor} is {row.level} "
        f"({percent(row.change, signed=True)})."
        for sign, move in ((1, "rise"), (-1, "fall"))
        for _, row in comparison.largest_moves(compared.moves_by_segment, sign, 1).iterrows()
    ]
    return [*sentences, " ".join(movers)] if movers else sentences


def _group_findings(compared: PriceEffects) -> list[str]:
    table = comparison.premium_by_group(compared.premium)
    if table is None or not compared.moves or not (table["price_ratio"] > 0).all():
        return []
    largest = table["share"].idxmax()
    group = (table["unawareness_ratio"].drop(largest) - 1).abs().idxmax()
    now, before = (table[f"{name}_ratio"][group] for name in ("price", "unawareness"))
    return [
        f"The mean price of {compared.names(group)} is {now:.3f} times that of "
        f"{compared.names(largest)}, against {before:.3f} under unawareness."
    ]


def _proxy_findings(compared: PriceEffects) -> list[str]:
    return [
        f"The strongest proxy for the group is {compared.names.term(name)}, with a correlation of "
        f"{strength:.2f}."
        if strength >= _WEAK_PROXY
        else f"No factor says much about the group: every correlation is below {_WEAK_PROXY}."
        for name, strength in list(comparison.proxy_strengths(compared.premium).items())[:1]
    ]


def _total_finding(compared: PriceEffects) -> str:
    portfolio = compared.portfolio
    price, unawareness = map(portfolio.mean, (portfolio.prices.price, portfolio.prices.unawareness))
    against = (
        "" if compared.premium.pooled else f", against {number(unawareness)} under unawareness"
    )
    text = f"The mean price is {number(price)}{against}."
    if portfolio.observed is not None and (observed := portfolio.mean(portfolio.observed)) > 0:
        if compared.pure is not compared:
            return f"{text} These rows' claims are {percent(observed / price)} of the premium."
        text += f" The prices add up to {percent(price / observed)} of these rows' claims."
    return text


def _model_section(compared: PriceEffects) -> Section:
    models = compared.models
    blocks: list[Block] = []
    for name, peril in compared.premium.perils.items():
        facts = [_model_facts(compared, model) for model in peril.models]
        rows = [[key, *(each[key] for each in facts)] for key in facts[0]]
        header = [compared.names(name), *map(compared.heading, peril.models)]
        blocks.append(Table("", header, [row for row in rows if any(row[1:])]))
        if compared.premium.verdict is not None:
            blocks += [
                " ".join([f"{compared.heading(m)}:", *verdict_lines(_renamed(compared, m))])
                for m in peril.models
            ]
    blocks += _cap_sentences(compared) if len(models) > _SIDE_BY_SIDE else []
    if not compared.premium.pooled:
        shares = zip(map(compared.names, models[0].groups), models[0].reference, strict=True)
        blocks.append(
            "The reference distribution (P*), with which the groups' best estimates are averaged, "
            f"is {', '.join(f'{group} {percent(share)}' for group, share in shares)}."
        )
    if any(model.verdict is not None for model in models):
        blocks.append(
            "Credibility keeps a difference between the groups only as far as the data supports "
            "it. Where the data is thin, the price stays near the unawareness price, and keeps "
            "part of any proxy effect. The stated error includes that."
        )
    if any(model.shrinkage and model.keep_probability < 1 for model in models):
        blocks.append(
            "Shrinkage steadies the prices where data is thin by pulling them toward the "
            "unawareness price. There it gives back part of the proxy effect."
        )
    return Section("The model" if len(models) == 1 else "The models", blocks)


def _model_facts(compared: PriceEffects, model: Model) -> dict[str, str | None]:
    family, cap = model.family, model.record.cap
    power = "" if family.power is None else f", power {family.power:g}"
    network = "" if model.has_coefficients else ", with a network"
    shrinkage = f"by leverage, c = {model.shrinkage:g}" if model.verdict is None else "credibility"
    differ, surveyed = model.options.differ, model.record.rows_surveyed
    return {
        "Family": f"{family.name}, {family.link} link{power}{network}",
        "Base price": model.options.base_price,
        "Terms": model.options.formula or ", ".join(model.design.terms),
        "Unit": compared.names.per(model.per),
        "Rows fitted": f"{model.record.rows:,} of {model.record.rows_given:,}",
        "Of those, surveyed": None if surveyed in (None, model.record.rows) else f"{surveyed:,}",
        "The groups may differ in": None if differ is None else ", ".join(["level", *differ]),
        "Cap on a claim": None
        if cap is None
        else f"{cap.amount:,.10g}, loaded by {cap.loading - 1:.2%}",
        "Shrinkage": None if model.pooled else shrinkage,
    }


def _warnings(compared: PriceEffects, others: Sequence[str]) -> list[Block]:
    models, called = compared.models, compared.names
    fits: dict[str, list[str]] = {}
    for model in models:
        for text in model.record.warnings:
            fits.setdefault(text, []).append(called(model.unit.target))
    texts = [f"Fit of {', '.join(targets)}: {text}" for text, targets in fits.items()]
    texts += [text for text in dict.fromkeys(others) if text not in fits]
    return [Note(text, warning=True) for text in texts]
