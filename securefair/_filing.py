"""`run`: from a project file to a premium, its prices, its tariff and its report."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base import files
from securefair._base.arrays import Floats
from securefair._base.errors import FitError, InputError, collect_warnings, setting, warn
from securefair._base.files import PathLike
from securefair._base.progress import task, warn_and_ask
from securefair._base.result import Result
from securefair._base.text import Block, Table, epsilon_text, number, percent
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.insurer.connection import connect
from securefair._parties.insurer.stored_job import close_waiting, waiting_jobs
from securefair._parties.labels import LabelSource, label_source, reported_labels
from securefair._parties.messages.budget import allowance_text, left_text
from securefair._pricing import fitting, results
from securefair._pricing.inputs import claimants_only_warning, load_portfolio
from securefair._pricing.joint import Member, budget_shares, fit_together
from securefair._pricing.model import Model, decode_model, encode_model
from securefair._pricing.model_classes import ProjectPremium
from securefair._pricing.prices import perils
from securefair._pricing.prices.adjustments import (
    PricedTable,
    PriceOptions,
    missing_rule,
    price_portfolio,
    price_table,
)
from securefair._pricing.prices.comparison import Names, find_renewal, total_spending
from securefair._pricing.prices.perils import Perils, Shared, Totals
from securefair._pricing.prices.three_prices import Loadings, Premium
from securefair._pricing.project import ModelEntry, Project
from securefair._pricing.settings import stated_settings
from securefair._pricing.tariff.tables import export_tariff
from securefair._tables.columns.values import numbers
from securefair._tables.files.writing import table_bytes, workbook_bytes
from securefair.core._gaussian import SMALLEST_EPSILON, epsilon_for, mu_for
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.bounds import exact_only

OUTPUTS = ("premium.json", "prices.csv", "tariff.xlsx", "report.html")
_KEPT_VERSION = 1
_GUESSES = {"keep_probability": 0.9, "shares": [0.5, 0.5], "proxy_strength": 0.3, "gap": 0.2}
_DRAWS = 12


@dataclass(frozen=True, repr=False)
class Run(Result):
    """What `run` returns. After a dry run, `premium` and `prices` are those of the pooled fits."""

    premium: ProjectPremium
    prices: pd.DataFrame
    _facts: dict[str, Any]
    _summary: list[Block]

    def _fields(self) -> dict[str, Any]:
        return self._facts

    def _blocks(self) -> list[Block]:
        return self._summary


def run(
    project: PathLike,
    out: PathLike,
    *,
    dry_run: bool = False,
    refit: bool = False,
    passphrase: Passphrase = None,
    jobs: int | None = None,
) -> Run:
    """Fit a project's perils, and write premium.json, prices.csv, tariff.xlsx and report.html.

    Args:
        project: The project file.
        out: The folder to write to.
        dry_run: Check everything, fit the pooled models, and forecast the error and the spend.
            It contacts nobody and writes nothing.
        refit: Pay for every model again, such as after a new survey. Otherwise a model that an
            earlier run fitted on the same rows and settings is used as it is.
        passphrase: That of the insurer's home, if it has one.
        jobs: The number of processes that encrypt.
    """
    with files.guarding_inputs(), files.until_saved(), collect_warnings():
        secret = cache(passphrase) if callable(passphrase) else passphrase
        work = _Work(Project(project), Path(out), secret, jobs)
        return work.forecast(refit) if dry_run else work.file(refit)


class _Fit(msgspec.Struct, frozen=True):
    """A fit that was paid for. One file holds all those of one job, so that none can be lost."""

    model: dict[str, Any]  # a whole model file
    label_share: float
    run_epsilon: float | None  # what a run of all its project's models was to spend


class _Fits(msgspec.Struct, frozen=True):
    fits: dict[str, _Fit]


class _Work:
    """A project with all the work done that needs no labels, so that a failure there is free."""

    def __init__(
        self, project: Project, out: Path, passphrase: Passphrase, jobs: int | None
    ) -> None:
        self.project, self.out, self.entries, labels = project, out, project.models, project.labels
        self._passphrase, self.asked = passphrase, labels.get("answer_epsilon")
        self.members: list[Member] = []
        read = project.reader()
        with task("Fitting the pooled models", len(self.entries)) as advance:
            for entry in self.entries:
                with project.at(*entry.place):
                    table = load_portfolio(
                        project.data,
                        entry.settings,
                        project.reading,
                        protected=labels.get("reported", ()),
                        also=(),
                        ids=project.id,
                        read=read,
                        **entry.columns,
                    )
                if not self.members:
                    with project.at("labels"):
                        self.source = self._source(table.frame, jobs)
                with project.at(*entry.place), _named(entry) as raised:
                    if self.asked is not None and not entry.settings.credibility:
                        raise exact_only()
                    method = fitting.prepared(table, entry.settings, self.source)
                    if not self.source.at_hand and (
                        text := claimants_only_warning(table, entry.settings)
                    ):
                        warn_and_ask(f"{entry.name}: {text}", "Send these rows all the same?")
                self.members.append(Member(table, entry.settings, method, raised))
                advance()
        self.frame = self._read(read)
        samples = self._by_peril([each.sample for each in self.members])
        self.shares = budget_shares(list(samples.values()))
        self.home = None if self.source.at_hand else HomeFolder(labels.get("home"), role="insurer")
        self.folder = (out if self.home is None else self.home.path) / "fits"
        self.keys = [self._key(each) for each in self.members]
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file. Give {setting('out')} a folder.")
        for name in OUTPUTS if out.exists() else ():
            files.check_writable(out / name)

    def _source(self, frame: pd.DataFrame, jobs: int | None) -> LabelSource:
        given = dict(self.project.labels)
        limits = {key: given.pop(key, None) for key in ("answer_epsilon", "max_unmatched")}
        if "ttp" in given:
            address, name = given.pop("ttp"), given.pop("name", None)
            ttp = connect(address, labels=name, passphrase=self._passphrase, jobs=jobs, **given)
            return label_source(None, ttp, **limits)
        noise = given.get("keep_probability"), given.get("epsilon")
        drop = all(entry.settings.missing == "drop" for entry in self.entries)
        labels = reported_labels(frame[given["reported"]], *noise)
        return label_source(labels, None, **limits, missing="drop" if drop else "error")

    def _read(self, read: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        """Read the table as `report` would for the whole premium."""
        project, designs = self.project, [each.sample.design for each in self.members]
        units = [msgspec.structs.astuple(each.sample.unit) for each in self.members]
        with project.at("premium"), collect_warnings(pass_on=False):
            return read(
                project.data,
                columns=[name for design in designs for name in design.inputs],
                text=[*(name for d in designs for name in d.factors), *filter(None, [project.id])],
                numeric=[*filter(None, [project.premium.get("current"), *np.ravel(units)])],
                outcomes=[unit[0] for unit in units],
                **project.reading,
            )

    def _by_peril(self, values: Sequence[Any]) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {}
        for entry, value in zip(self.entries, values, strict=True):
            found.setdefault(entry.peril, []).append(value)
        return found

    # Fits that were paid for are kept, under a digest of their rows, settings and labels.

    def _key(self, member: Member) -> str:
        labels = self.project.labels
        if self.home is None:
            rows = pd.util.hash_pandas_object(member.table.frame, index=False).to_numpy()
            named: list[object] = [hashlib.sha256(rows).digest(), self.project.id, labels]
        else:
            choose = self.home.choose
            parties = [choose("ttp", labels.get("ttp_name"), "ttp_name").name]
            parties += [choose("collector", labels.get("collector"), "collector").name]
            named = [member.sample.rows.fingerprint, parties, labels.get("name")]
        named += [stated_settings(member.settings), member.sample.unit]
        return hashlib.sha256(msgspec.json.encode(named, order="sorted")).hexdigest()[:32]

    def _kept(self) -> dict[str, _Fit]:
        found: dict[str, _Fit] = {}
        for path in sorted(self.folder.glob("*.json")):
            content = files.read_bytes(path)
            if any(key.encode() in content for key in self.keys):
                own = files.decode_document(
                    content, _Fits, kind="fits", version=_KEPT_VERSION, source=path
                )
                found |= {key: fit for key, fit in own.fits.items() if key in self.keys}
        return found

    def _keep(self, fits: dict[str, _Fit]) -> None:
        """Write a job's fits. A later file's take the place of an earlier one's."""
        if not fits or (self.source.at_hand and self.asked is None):
            return
        taken = files.make_folder(self.folder, private=True).glob("[0-9]" * 6 + "-*.json")
        count = max((int(path.name[:6]) for path in taken), default=0)
        content = files.encode_document(_Fits(fits), kind="fits", version=_KEPT_VERSION)
        files.write_bytes(
            self.folder / f"{count + 1:06}-{min(fits)[:8]}.json", content, private=True
        )

    def _plan(self, refit: bool) -> tuple[dict[str, _Fit], list[list[int]], float | None]:
        """Return the fits at hand, the models of each job to run, and the ε of a whole run."""
        kept = {} if refit else self._kept()
        new = [at for at, key in enumerate(self.keys) if key not in [*kept, *self.keys[:at]]]
        free = self.source.at_hand and self.asked is None  # then each is just as `fit` gives it
        together = [at for at in new if self.members[at].joins and not free]
        jobs = [together] * bool(together) + [[at] for at in new if at not in together]
        earlier = next((fit.run_epsilon for fit in kept.values()), None)
        if kept and self.asked and self.asked > 1.01 * (earlier or math.inf):
            warn(
                f"answer_epsilon is now {self.asked:g}, and the kept fits were made under "
                f"{earlier:.3g}. To pay for them again at the new amount, add "
                f"{setting('refit', True)}."
            )
        # A job that waits must find the same amount when others have ended in the meantime.
        return kept, jobs, self.asked or (earlier if all(m.joins for m in self.members) else None)

    def _cost(self, job: Sequence[int], whole: float | None) -> float | None:
        """Return the answer ε of a job: its models' part of the whole run's μ²."""
        if whole is None or len(job) == len(self.members):
            return whole
        epsilon = epsilon_for(mu_for(whole) * math.sqrt(self.shares[list(job)].sum()))
        return max(math.floor(epsilon * 1e4 - 0.01) / 1e4, SMALLEST_EPSILON)

    def _fit(self, job: list[int], whole: float | None) -> dict[str, _Fit]:
        """Run one job, and keep its fits."""
        members, fits, failures = [self.members[at] for at in job], {}, []
        source = replace(self.source, answer_epsilon=self._cost(job, whole))
        found: list[tuple[Model, float] | FitError]
        if members[0].joins and not (source.at_hand and whole is None):
            found = fit_together(members, self.shares[job], source)
        else:
            with self.project.at(*self.entries[job[0]].place), collect_warnings(pass_on=False):
                found = [(fitting.fit_model(members[0].table, members[0].settings, source), 1.0)]
        for at, each in zip(job, found, strict=True):
            if isinstance(each, FitError):
                failures.append(str(self.project.fault(str(each), *self.entries[at].place)))
                continue
            spent, amount = each[0].record.spending, whole
            if spent is not None and amount is None:  # the TTP chose it
                amount = epsilon_for(spent.mu / math.sqrt(self.shares[job].sum()))
            fits[self.keys[at]] = _Fit(msgspec.json.decode(encode_model(each[0])), each[1], amount)
        self._keep(fits)
        if failures:
            raise FitError(f"{' '.join(failures)} The other models are kept.")
        return fits

    def _close_left_over(self, kept: dict[str, _Fit]) -> None:
        """Close a job whose run ended after it had saved the fits, and before its last step."""
        if self.home is None:
            return
        done = {fit.model["record"]["job"]["job"] for fit in kept.values()}
        for folder, record in waiting_jobs(self.home, strict=False).items():
            if record.job in done:
                identity = self.home.unlock(self._passphrase)
                close_waiting(self.home, identity, folder, record, "completed")

    # From the models to the premium.

    def _premium(self, models: Sequence[Model], label_shares: Sequence[float]) -> Perils:
        own = {}
        for name, pair in self._by_peril(models).items():
            with self.project.at("perils", name):
                own[name] = Premium(pair)
        scores, information = self._by_person(models)
        correlations = perils.error_correlations(
            models, scores, information, np.array(label_shares)
        )
        with self.project.at("premium"), collect_warnings(pass_on=False):
            book = price_portfolio(Perils(own, Loadings(), Shared(correlations)), self.frame, None)
            claims = None if book.observed is None else book.total(book.observed)
            weight, price = float(book.weights.sum()), book.total(book.prices.price)
            given = self.project.premium
            loadings = Loadings(given.get("fixed", 0.0), given.get("loss_ratio", 1.0))
            if "rate_change" in given:
                paid = book.total(numbers(book.frame[given["current"]]))
                if not paid > 0:
                    raise InputError(f"{given['current']!r} needs a premium above 0 in every row.")
                wanted = paid * (1 + given["rate_change"])
                loadings = Loadings(loadings.fixed, (price + loadings.fixed * weight) / wanted)
            totals = None if claims is None else Totals(weight, claims, price)
            premium = Perils(own, loadings, Shared(correlations, totals))
            return perils.with_verdict(premium, book.frame, book.weights, book.prices)

    def _by_person(self, models: Sequence[Model]) -> Floats:
        """Return each pooled fit's score and information, as [2, model, person]."""
        ids = self.frame.index if self.project.id is None else self.frame[self.project.id]
        person = pd.factorize(ids, use_na_sentinel=False)[0]
        found = []
        for model, member in zip(models, self.members, strict=True):
            sample, family = member.sample, model.family
            counted = sample.weights > 0
            response, weights = sample.response[counted], sample.weights[counted]
            same = model.design == sample.design  # a numeric shrinkage may have learnt another
            design = (
                (sample.matrix, sample.offset)
                if same
                else model.design.compact(sample.frame, quiet=True)
            )
            mean = model.means(*design)[0][counted]
            factor = (
                weights * family.mean_slope(mean) / family.variance(mean, sample.exposure[counted])
            )
            level = (weights @ response) / (weights @ mean or 1.0)  # a base price has its own
            by_row = factor * (response - level * mean), np.abs(factor * family.mean_slope(mean))
            own = person[member.positions[counted]]
            found.append([np.bincount(own, each, person.max() + 1) for each in by_row])
        return np.transpose(found, (1, 0, 2))

    def _priced(self, premium: Perils) -> PricedTable:
        given = self.project.premium
        options = PriceOptions(
            all_prices=True,
            current=given["current"] if "max_change" in given else None,
            max_change=given.get("max_change"),
            missing=missing_rule(premium, None),
        )
        with self.project.at("premium"):
            return price_table(premium, self.frame, options, id_column=self.project.id)

    def fitted(self, refit: bool) -> tuple[Perils, list[int]]:
        """Fit what is new. Return the premium, and the positions of the models that are new."""
        fits, jobs, whole = self._plan(refit)
        files.check_writable(files.make_folder(self.out) / OUTPUTS[0])
        self._close_left_over(fits)
        for job in jobs:
            fits |= self._fit(job, whole)
        models = [decode_model(msgspec.json.encode(fits[k].model), self.folder) for k in self.keys]
        of_all = set.intersection(*(set(model.record.warnings) for model in models))
        for entry, model in zip(self.entries, models, strict=True):
            for text in model.record.warnings:
                warn(text if text in of_all else f"{entry.name}: {text}")
        premium = self._premium(models, [fits[key].label_share for key in self.keys])
        return premium, [at for job in jobs for at in job]

    def file(self, refit: bool) -> Run:
        """Fit what is new, and write the four files."""
        from securefair._report.pricing import report_premium

        premium, new = self.fitted(refit)
        project, models = self.project, premium.models
        priced = self._priced(premium)
        contents = {OUTPUTS[0]: premium.encode(), OUTPUTS[1]: table_bytes(priced.table)}
        if all(model.has_coefficients for model in models):
            contents[OUTPUTS[2]] = workbook_bytes(export_tariff(premium, self.frame).tables)
        else:
            warn(f"No table can hold a network, so there is no {OUTPUTS[2]}.")
            (self.out / OUTPUTS[2]).unlink(missing_ok=True)
        asked: dict[str, Any] = {key: project.premium.get(key) for key in ("current", "max_change")}
        asked |= {key: project.top.get(key) for key in ("title", "names")}
        with project.at("names"):
            report = report_premium(premium, self.frame, data=project.data, **asked)
        contents[OUTPUTS[3]] = report._page().encode()
        files.write_together(self.out, contents)

        total, spent = (
            total_spending(models),
            total_spending([models[at] for at in new]) if new else None,
        )
        epsilon = spent[0] if spent else None if total is None else 0.0
        left = left_text(models[new[-1]].record.spending) if new else None
        verdict = perils.as_one_model(premium) if premium.verdict else None
        facts = {
            **self._facts(premium, priced, new),
            **(results.verdict_facts(verdict) if verdict else {"correction": None}),
            "groups": premium.groups,
            "answer_epsilon": epsilon,
            "answer_epsilon_total": total and total[0],
            "answer_epsilon_left": left and float(left),
            "verified": all(model.record.verified for model in models),
            "jobs": list(
                dict.fromkeys(m.record.job["job"] for m in models if self.home and m.record.job)
            ),
            "files": [str(self.out / name) for name in contents],
        }
        rows = []
        for at, (entry, model) in enumerate(zip(self.entries, models, strict=True)):
            own = results.verdict_facts(model)
            facts["perils"][entry.peril][entry.role] |= own
            sizes = (own["correction"][key] for key in ("size", "error"))
            rows.append([entry.name, *(x if x is None else percent(x) for x in sizes)])
            rows[-1] += [
                percent(self.shares[at]) if total else None,
                "new" if at in new else "kept",
            ]
        cost = "The answers were exact, so no budget was spent."
        if epsilon is not None:
            cost = (
                f"This run spent an answer ε of {epsilon_text(epsilon)}."
                if new
                else "This run spent nothing."
            )
            cost += f" The budget has {left} left." if left else ""
        summary: list[Block] = [
            *(results.verdict_lines(verdict) if verdict else []),
            Table("Models", ["model", "correction", "error", "share of the budget", "fit"], rows),
            _premium_sentence(premium),
            *priced._blocks(),
            cost,
            f"Wrote {', '.join(contents)} in {self.out}.",
        ]
        return Run(ProjectPremium(premium), priced.table, facts, summary)

    def _facts(self, premium: Perils, priced: PricedTable, new: Sequence[int]) -> dict[str, Any]:
        own: dict[str, dict[str, Any]] = {}
        for at, entry in enumerate(self.entries):
            about = {"budget_share": self.shares[at], "kept": at not in new}
            own.setdefault(entry.peril, {})[entry.role] = about
        loadings = msgspec.structs.asdict(premium.loadings)
        return {**priced._fields(), **loadings, "perils": own, "out": str(self.out)}

    def forecast(self, refit: bool) -> Run:
        """Go through the run with pooled models, and forecast what the labels would give."""
        from securefair._pricing.planning.forecast import Assumptions, errors_by_formula

        (kept, jobs, whole), models, errors = self._plan(refit), [], []
        guesses, assumed = self._guesses(kept)
        with self.project.at("forecast"):
            keep = guesses.pop("keep_probability")
            about = Assumptions(**guesses)
            mechanism = RandomizedResponse(keep, len(about.shares))
        for at, (entry, member) in enumerate(zip(self.entries, self.members, strict=True)):
            simple: dict[str, Any] = dict.fromkeys(["network", "shrinkage", "differ", "reference"])
            settings = replace(member.settings, **simple, protocol="auto")
            with self.project.at(*entry.place), _named(entry, pass_on=True):
                models.append(
                    fitting.fit_model(member.table, replace(settings, base_price=None), None)
                )
                choice = [(mechanism, self._cost([at], whole))]
                _, found = errors_by_formula(member.sample, settings, about, choice, _DRAWS, 0)
            errors.append(math.sqrt(np.mean(found**2)))
        premium = self._premium(models, [1.0] * len(models))
        priced = self._priced(premium)
        with self.project.at("premium"), collect_warnings(pass_on=False):
            book = price_portfolio(premium, self.frame, None)
            find_renewal(book, self.project.premium.get("current"), None, balance=False)
        for key, name in self.project.top.get("names", {}).items():
            try:
                Names({key: name}, premium)
            except InputError:
                warn(f"Under [names], {key!r} is no peril, column or level, so it must be a group.")
        sizes = np.array([priced.table[f"peril[{entry.peril}]"].mean() for entry in self.entries])
        parts = sizes * errors / priced.table.filter(regex=r"^peril\[").sum(axis=1).mean()
        error = math.sqrt(parts @ np.array(premium.shared.correlations[0]) @ parts)

        new, costs = [at for job in jobs for at in job], [self._cost(job, whole) for job in jobs]
        spend = whole and epsilon_for(math.hypot(*(mu_for(each) for each in costs if each)))
        spend = spend and round(spend, 6)
        facts: dict[str, Any] = self._facts(premium, priced, new) | {
            "dry_run": True,
            "answer_epsilon": 0.0,
            "forecast": {
                "answer_epsilon": spend,
                "error": error,
                "keep_probability": keep,
                **guesses,
            },
            "assumed": assumed,
        }
        rows = []
        for at, (entry, model) in enumerate(zip(self.entries, models, strict=True)):
            aic = model.record.statistics and model.record.statistics.aic
            facts["perils"][entry.peril][entry.role] |= {"aic": aic, "forecast_error": errors[at]}
            rows.append([entry.name, model.record.rows, len(model.names), aic, percent(errors[at])])
            rows[-1] += [
                percent(self.shares[at]) if whole else None,
                "new" if at in new else "kept",
            ]
        header = ["model", "rows", "columns", "AIC", "forecast error", "share of the budget", "fit"]
        shown = {"keep_probability": keep, **guesses}
        supposed = ", ".join(f"{key} = {np.round(shown[key], 3).tolist()}" for key in assumed)
        summary: list[Block] = [
            "Dry run: nobody was contacted, and nothing was spent or written.",
            Table("Pooled models", header, rows),
            f"{_premium_sentence(premium)} Before any correction:",
            *priced._blocks()[:1],
            f"The correction of the sum is forecast to have an error of about {percent(error)}.",
            *([f"That assumed {supposed}. Give your own under [forecast]."] if assumed else []),
            self._spend_sentence(spend, bool(new)),
        ]
        return Run(ProjectPremium(premium), priced.table, facts, summary)

    def _guesses(self, kept: dict[str, _Fit]) -> tuple[dict[str, Any], list[str]]:
        """Return what a forecast rests on, and the names of all that is only assumed."""
        known: dict[str, Any] = {}
        for fit in kept.values():
            known = {key: fit.model[key] for key in ("keep_probability", "shares")}
        if labels := getattr(self.source, "labels", None):
            keep = math.prod(each.keep_probability for each in labels._parts or [labels])
            known = {"keep_probability": keep, "shares": labels.shares().tolist()}
            known["surveyed"] = float(labels.reported.notna().mean())
        if known:  # a group that noise has left empty is taken as rare
            shares = np.maximum(known["shares"], 0.005)
            known["shares"] = (shares / shares.sum()).tolist()
        given = self.project.forecast
        return _GUESSES | known | given, [key for key in _GUESSES if key not in known | given]

    def _spend_sentence(self, spend: float | None, new: bool) -> str:
        if not new:
            return "Every model is kept from an earlier run, so the run would spend nothing."
        if spend is None:
            return (
                "The answers would be exact."
                if self.home is None
                else (
                    "No answer_epsilon is given, so the forecast assumed exact answers. If the "
                    "label set has a budget, each job would spend a quarter of it."
                )
            )
        accounts = self.home.ledger().accounts.values() if self.home else ()
        left = max((each.describe()["left_epsilon"] for each in accounts), default=math.inf)
        if spend > left * (1 + 1e-6):
            most = allowance_text(left)
            warn(f"No budget that this home has drawn on has more than {most} left.")
        return f"The run would spend an answer ε of {epsilon_text(spend)}."


@contextmanager
def _named(entry: ModelEntry, *, pass_on: bool = False) -> Iterator[list[str]]:
    """Gather the block's warnings, and perhaps issue them again under the model's name."""
    with collect_warnings(pass_on=False) as raised:
        yield raised
    for text in raised if pass_on else ():
        warn(f"{entry.name}: {text}")


def _premium_sentence(premium: Perils) -> str:
    fixed, ratio = msgspec.structs.astuple(premium.loadings)
    total = " + ".join([*premium.perils, *[number(fixed)] * bool(fixed)])
    return f"The premium is {total if ratio == 1 else f'({total}) / {ratio:.4g}'}."
