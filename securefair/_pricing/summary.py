"""A fitted model in plain sentences and in tables, for the terminal and the report alike."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from securefair._base.arrays import Z_95
from securefair._base.errors import setting
from securefair._base.result import Result
from securefair._base.text import Block, Table, epsilon_text, number, percent, signed, with_interval
from securefair._models.design.variables import Curve, Number, Variable
from securefair._parties.messages.budget import DELTA_MEANING, left_text
from securefair._pricing import results
from securefair._pricing.model import NO_CHANGE, Coefficients, Model, Networks, Verdict
from securefair.core._gaussian import Spending

POOLED = "No groups were used: this is the unawareness price, and it is not discrimination-free."
NO_MOVE = "At equal total premium, no price differs from the unawareness price."

_SIGNIFICANT = 0.05
_CLEAR = 1.5  # a correction of this many times its error stands out from the noise
_USELESS = 0.5  # a bound above this says nothing
_FARTHEST = 3.0  # nor does an interval that reaches this far on the log scale
_OVERDISPERSED = 1.5
_MOST_NAMED = 3
_MOST_PROXIES = 5
_MOST_ROWS = 60
_SCREEN_ROWS = 12  # of the tables that are shown without details


@dataclass(frozen=True, repr=False)
class FitResult(Result):
    """A model as the command `fit` shows it. Python users get an estimator."""

    model: Model
    details: bool = False
    plain: Model | None = None  # the same fit in the clear, to be shown beside it

    def _fields(self) -> dict[str, Any]:
        return results.fit_data(self.model)

    def _blocks(self) -> list[Block]:
        """Without details, one screen: the verdict, or for a pooled model its tests of terms."""
        model, most = self.model, _MOST_ROWS if self.details else _SCREEN_ROWS
        blocks: list[Block] = [*overview(model), *_statistics(model, most)]
        if not self.details:
            if model.pooled and len(model.names) + len(model.design.terms) <= most:
                blocks.append(coefficient_grid(model))
            more = f"add {setting('details', True)}, or run `securefair report`"
            return [*blocks, *_proxy_lines(model), f"For all the tables, {more}."]
        if model.has_coefficients:
            blocks.append(coefficient_grid(model, self.plain))
            if tables := relativities_by_term(model):
                table = relativity_table(tables, model, additive=model.family.link == "identity")
                blocks.append(_cut(table, most))
        if model.group_measures is not None:
            caption = "Means by true group, corrected for the noise"
            blocks.append(group_means_table(caption, results.group_table(model), price_name(model)))
        return [*blocks, *_proxy_lines(model)]


def overview(model: Model) -> list[str]:
    """Give the verdict. Then say what was fitted, how, and what it does to the prices."""
    if model.pooled:
        return [*model_lines(model), POOLED]
    how = [*model_lines(model), reference_sentence(model), *privacy_lines(model)]
    return [*verdict_lines(model), *how, *_effect_lines(model)]


# The verdict of a fit by credibility.


def verdict_lines(model: Model) -> list[str]:
    """Say whether the groups' claims differ, and what that means for the price."""
    verdict = model.verdict
    if verdict is None:
        return []
    if not model.attributes:
        return [_gap_sentence(model.groups, verdict), _correction_sentence(model, verdict)]
    lines = []
    for attribute, own in zip(model.attributes, verdict.attributes, strict=True):
        gap, correction = _gap_sentence(attribute.groups, own), _correction_sentence(model, own)
        lines.append(f"{attribute.name}: {gap} {correction}")
    return [*lines, f"Together: {_correction_sentence(model, verdict)}"]


def has_proxy_effect(verdict: Verdict) -> bool:
    """Tell whether the correction can be told from noise."""
    least = max(_CLEAR * verdict.error, NO_CHANGE)
    return verdict.groups_differ_p < _SIGNIFICANT and verdict.size > least


def _gap_sentence(groups: list[str], verdict: Verdict) -> str:
    p = verdict.groups_differ_p
    tested = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
    if p >= _SIGNIFICANT:
        return f"No difference between the groups' claims can be told from noise ({tested})."
    gaps = np.abs(np.subtract(verdict.ratios, 1))
    largest = int(np.argmin(gaps + verdict.ratio_errors))
    others = [k for k in np.argsort(-gaps, kind="stable") if k != largest]
    named = ", ".join(
        f"{groups[k]} {_ratio_text(verdict.ratios[k], verdict.ratio_errors[k])}"
        for k in others[:_MOST_NAMED]
    )
    against = f"At equal features, against {groups[largest]}: {named}."
    return f"The groups' claims differ ({tested}). {against}"


def _ratio_text(ratio: float, error: float) -> str:
    """Give a ratio as a change with its 95% interval, on the log scale if it is positive."""
    reach = Z_95 * error * np.array([0, -1, 1])
    if 0 < _FARTHEST * ratio < reach[2]:
        return f"{signed(ratio - 1)} (the noise is too great for an interval)"
    ends = ratio * np.exp(reach / ratio) if ratio > 0 else ratio + reach
    return with_interval(signed, *(ends - 1))


def _correction_sentence(model: Model, verdict: Verdict) -> str:
    if len(model.names) == 1:
        return "The model has no feature that could be a proxy, so there is nothing to correct."
    size = f"moves a typical price by {percent(verdict.size)}"
    moves = f"{size}, with an error of {percent(max(verdict.error, 5.1e-4))}"
    if not has_proxy_effect(verdict):
        if max(verdict.bound or 0, verdict.error) > _USELESS:
            return (
                "The noise is too great to tell whether there is a proxy effect: it takes more "
                f"claims, or less noise. The correction {size}."
            )
        bound = math.ceil(1000 * (verdict.bound or 0)) / 1000
        below = "" if verdict.bound is None else f", and it is below {percent(bound)} of the price"
        return f"No proxy effect can be told from noise{below}. The correction {moves}."
    if sum(part**2 for part in verdict.factors.values()) < verdict.size**2 / 4:
        return (
            f"The correction {moves}. Most of it is the same for all, and comes from the "
            "reference distribution."
        )
    first = next(iter(verdict.factors.values()))
    carriers = [(name, part) for name, part in verdict.factors.items() if part >= first / 4]
    named = ", ".join(f"{name} ({percent(part)})" for name, part in carriers[:_MOST_NAMED])
    return (
        f"Dropping the attribute leaves a proxy effect. Its correction {moves}. It is carried by "
        f"{named}."
    )


# What was fitted, and how.


def model_lines(model: Model) -> list[str]:
    """Describe the model and its shrinkage, with any cap, base price and credibility terms."""
    cap, given, differ = model.record.cap, model.options.base_price, model.options.differ
    lines = [_model_sentence(model)]
    if model.verdict is not None:
        lines[0] += " The gap between groups is shrunk by credibility."
    elif not model.pooled:
        idle = ", which has no effect without noise" if model.keep_probability == 1 else ""
        lines[0] += f" The shrinkage toward the unawareness price is c = {model.shrinkage:g}{idle}."
    if differ is not None:
        terms = ", ".join(["level", *differ]) if differ else "level alone"
        lines[0] += f" The groups differ in {terms}."
    if cap is not None:
        lines.append(cap.sentence(base_price=given is not None))
    if given is not None:
        correction = "The coefficients and relativities are those of its correction."
        return [*lines, f"The unawareness price is {given}, as given. {correction}"]
    for name, term in model.design.terms.items():
        if term.strength and term.levels:
            effects = np.array(results.coefficients_of(model).pooled)[term.columns]
            spread = np.sqrt(np.array(model.measures.average_row)[term.columns] @ effects**2)
            size = percent(spread) if model.family.link in ("log", "logit") else number(spread)
            lines.append(f"Under {name}, a typical level lies {size} from the mean.")
    return lines


def _model_sentence(model: Model) -> str:
    family, record = model.family, model.record
    kind = "linear" if family.linear else f"{family.name}, {family.link} link"
    if not isinstance(model.predictor, Coefficients):
        hidden = model.predictor.representation.network.hidden
        network = f"a network with layers of {', '.join(map(str, hidden))} units"
        if isinstance(model.predictor, Networks):
            kind = f"{family.name}, {network} for each group"
        else:
            kind += f", on the last layer of {network}"
    if family.power is not None:
        kind += f", power {family.power:g}"
    if family.alpha is not None:
        kind += f", alpha {family.alpha:.4g}"
    given = f" of {record.rows_given:,}" if record.rows < record.rows_given else ""
    rows = f"{record.rows:,}{given} rows"
    if record.rows_surveyed not in (None, record.rows):
        rows += f" ({record.rows_surveyed:,} surveyed)"
    return (
        f"Fitted {model.unit.target} ({kind}) on {rows} and {len(model.names):,} design columns. "
        f"Prices are {model.per}."
    )


def reference_sentence(model: Model) -> str:
    """Give P*."""
    shares = ", ".join(f"{g} {s:.1%}" for g, s in zip(model.groups, model.reference, strict=True))
    source = "estimated" if model.options.reference is None else "given"
    return f"The groups' best estimates are averaged with the {source} shares (P*): {shares}."


def noise_sentence(model: Model) -> str:
    """Say how the groups were randomized."""
    noise = "; ".join(f"for {n} {own}" if n else str(own) for n, own in model.mechanisms.items())
    together = " A person's local ε is the sum of these." if model.attributes else ""
    return f"Keep probability {noise}.{together}"


def spending_sentences(spending: Spending) -> str:
    """Say what a job's private answers spent, what is left, and whether that was verified."""
    text = (
        f"Private answers: this job spent an answer ε of {epsilon_text(spending.epsilon)} at "
        f"δ = {spending.delta:g}. {DELTA_MEANING}"
    )
    if (left := left_text(spending)) is not None:
        text += f" One more job could spend {left}: amounts add up roughly in their squares."
    if not spending.verifier:
        return f"{text} It was not verified, so that figure holds only if the insurer was honest."
    return (
        f"{text} It was verified: {spending.verifier_name} approved each request, and saw what "
        "they show of features and claims."
    )


def privacy_lines(model: Model) -> list[str]:
    """Give the labels' noise, what private answers spent, and what the protocol carried."""
    record, spending, lines = model.record, model.record.spending, [noise_sentence(model)]
    if spending is not None:
        lines.append(spending_sentences(spending))
    sums = "rounds" if model.verdict is None else "totals"  # both are recorded as rounds
    name = {"plain": "no encryption", "one-shot": "one-shot", "rounds": sums}[record.protocol]
    lines.append(f"Protocol: {name}, since {record.reason}.")
    if (traffic := record.traffic) is not None:
        lines[-1] += (
            f" {traffic.exchanges} exchanges sent {traffic.bytes_sent / 1e6:,.1f} MB and received "
            f"{traffic.bytes_received / 1e6:,.1f} MB. The TTP released "
            f"{traffic.numbers_released:,} numbers."
        )
    return lines


def _effect_lines(model: Model) -> Iterator[str]:
    measures = model.measures
    if model.group_measures is None and model.record.protocol == "one-shot":
        yield f"Intervals and measures by group take one more exchange: add {setting('intervals')}."
    if measures.observed > 0:
        yield f"Balance: the prices add up to {measures.balance:.2%} of the observed total."
    if not (measures.changes and min(measures.price, measures.unawareness) > 0):
        return
    changes = (1 + np.array(measures.changes)) * measures.unawareness / measures.price - 1
    if np.abs(changes).max() < NO_CHANGE:
        yield NO_MOVE
    else:
        low, high = signed(changes[1]), signed(changes[-2])
        against = "Against the unawareness price, at equal total premium"
        yield f"{against}, nine rows in ten change by between {low} and {high}."


def _proxy_lines(model: Model) -> list[str]:
    if model.group_measures is None or not model.group_measures.proxies:
        return []
    strongest = list(model.group_measures.proxies.items())[:_MOST_PROXIES]
    named = ", ".join(f"{term} {strength:.2f}" for term, strength in strongest if strength >= 0.02)
    return [f"Proxies, by correlation with the group: {named or 'none stands out'}."]


# Tables.


def _statistics(model: Model, most: int) -> list[Block]:
    """Return a pooled model's AIC, and the test of each term, weakest first."""
    if (found := model.record.statistics) is None:
        return []
    aic = "" if found.aic is None else f"AIC {found.aic:,.1f}, "
    line = f"Fit: {aic}deviance {number(found.deviance)}, dispersion {number(found.dispersion)}."
    if model.family.fixed_dispersion and found.dispersion > _OVERDISPERSED:
        line += " The errors and tests take the dispersion as 1, so they overstate the precision."
    table = results.term_tests(model).sort_values("p", ascending=False)
    table["p"] = ["< 0.001" if p < 0.001 else f"{p:.3f}" for p in table["p"]]
    table["chi_square"] = table["chi_square"].map("{:,.1f}".format)
    title = "Wald tests of each term, weakest first"
    return [line, _by_term(title, table, most)] if len(table) else [line]


def coefficient_grid(model: Model, plain: Model | None = None) -> Table:
    """Return the coefficients by group, beside those of the `plain` fit if there is one."""
    table = results.coefficient_frame(model)
    if model.pooled:
        table = results.coefficient_table(model).droplevel(0).drop(columns="unshrunk")
        table = table.dropna(axis=1).rename(columns={"coefficient": "pooled"})
    elif plain is None:
        pooled = pd.Series(results.coefficients_of(model).pooled, table.index, name="pooled")
        table = pd.concat([table, pooled], axis=1)
    elif len(model.groups) > 2:  # pairs of columns would not fit a terminal
        apart = (table - results.coefficient_frame(plain)).abs().max(axis=1).map("{:.0e}".format)
        table = pd.concat([table, apart.rename("from plaintext")], axis=1)
    else:
        fits = {"encrypted": table, "plaintext": results.coefficient_frame(plain)}
        columns = {f"{g} {kind}": own[g] for g in model.groups for kind, own in fits.items()}
        table = pd.DataFrame(columns).map("{:.8g}".format)
    return _by_term("Coefficients", table, _MOST_ROWS)


def _by_term(title: str, table: pd.DataFrame, most: int) -> Table:
    return _cut(Table(title, ["term", *table.columns], list(table.itertuples(name=None))), most)


def _cut(table: Table, most: int) -> Table:
    cut = f" (the first {most} of {len(table.rows):,})" if len(table.rows) > most else ""
    return Table(table.caption + cut, table.header, table.rows[:most])


def relativities_by_term(model: Model) -> dict[str, pd.DataFrame]:
    """Return each term's relativities by level, with a column for the `unawareness` price's.

    A number's is for a round amount of it, since one unit may do next to nothing.
    """
    found, design, tables = results.relativities(model), model.design, {}
    if found.empty:
        return {}
    whole = found.xs("price").assign(unawareness=found["relativity"].xs("unawareness").to_numpy())
    if model.intervals is None:
        whole = whole[["relativity", "unawareness"]]
    for name, table in whole.groupby("term", sort=False):
        table, term = table.droplevel("term"), design.terms.get(name)
        parts = [design.parts[column] for column in term.columns] if term else []
        variables = [design.variables[at] for at, _ in parts[0]] if parts else []
        crossed_curve = len(variables) > 1 and any(isinstance(v, Curve) for v in variables)
        if term and (not parts or crossed_curve):  # such columns mean nothing one by one
            continue
        if term and not term.levels and table.index[0] in model.names:
            step = 1 if model.family.link == "identity" else _round_amount(variables)
            changes = table.columns.str.startswith("change").astype(int)
            table = table if step == 1 else (table + changes) ** step - changes
            per = f", per {step:,}" if step > 1 else ""
            table.index = [f"per {step:,}" if at == name else at + per for at in table.index]
        tables[name] = table
    return tables


def _round_amount(variables: Sequence[Variable]) -> int:
    spans = [v.span[1] - v.span[0] for v in variables if isinstance(v, Number) and v.span]
    return int(10 ** max(math.floor(sum(map(math.log10, spans))) - 1, 0))


def price_name(*models: Model) -> str:
    """Name the price. A base price that failed its test, or had none, may still use the group."""
    tests = [model.record.direct_use for model in models if model.options.base_price]
    clean = all(test is not None and not test.found for test in tests)
    return "Discrimination-free" if clean else "Corrected"


def relativity_headings(*models: Model) -> dict[str, str]:
    """Name the prices that have relativities. An insurer's own price has none here."""
    if models[0].pooled:
        return {"relativity": "Relativity"}
    if all(model.options.base_price for model in models):
        return {"relativity": "Correction"}
    return {"unawareness": "Unawareness", "relativity": price_name(*models)}


def relativity_table(
    tables: Mapping[str, pd.DataFrame], *models: Model, additive: bool = False
) -> Table:
    """Lay out the relativities of one model's terms, or of the premium of several."""
    table, headings = pd.concat(tables), relativity_headings(*models)
    changes = table.filter(like="change")
    table = table.drop(columns=changes.columns)
    cells = table.map(number if additive else _ratio)
    shown = cells[list(headings)].rename(columns=headings)
    if "unshrunk" in table and changes.empty and not models[0].pooled:
        shown["Without shrinkage"] = cells["unshrunk"]
    if "lower" in table:
        shown["95% interval"] = cells["lower"] + " to " + cells["upper"]
    if not changes.empty and "unawareness" in headings:
        show = number if additive else signed
        shown["Change, with its 95% interval"] = [with_interval(show, *r) for r in changes.values]
    bases = np.flatnonzero(table.eq(0 if additive else 1).all(axis=1))
    shown.iloc[bases, 0], shown.iloc[bases, 1:] = "base", ""
    terms, levels = map(table.index.get_level_values, (0, 1))
    columns = {"Term": terms.where(~terms.duplicated(), ""), "Level": levels, **shown}
    return Table.of(f"Relativities, as {'differences' if additive else 'ratios'}", columns)


def _ratio(value: float) -> str:
    return f"{value:.3f}" if 0.01 < value < 100 else number(value)


def group_means_table(caption: str, table: pd.DataFrame, price: str) -> Table:
    """Lay out `results.group_table`. A gap is a ratio, and then any standardised difference."""

    def gap(row: pd.Series, name: str) -> str | None:
        if row.name == table["share"].idxmax():
            return "base"
        ratio, difference = row[f"{name}_ratio"], row.get(f"{name}_difference")
        spread = "" if difference is None else f" ({difference:+z.2f} SD)".replace("-", "−")
        return None if np.isnan(ratio) else f"×{ratio:.3f}{spread}"

    columns = {
        "Group": table.index,
        "Share": table["share"].map(percent),
        "Observed": table["observed"],
        "Unawareness": table["unawareness"],
        price: table["price"],
        "Gap, unawareness": table.apply(gap, axis=1, name="unawareness"),
        f"Gap, {price.lower()}": table.apply(gap, axis=1, name="price"),
    }
    return Table.of(caption, columns)
