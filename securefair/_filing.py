"""`run`: from a project file to a premium, its prices, its tariff and its report."""

import hashlib
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base import files
from securefair._base.errors import FitError, InputError, PeerError, collect_warnings, setting, warn
from securefair._base.files import PathLike
from securefair._base.progress import task, warn_and_ask
from securefair._base.result import Stated
from securefair._base.text import Block, Table, epsilon_text, number, percent
from securefair._parties.audit import read_history
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.insurer.connection import connect
from securefair._parties.insurer.stored_job import close_waiting, waiting_jobs
from securefair._parties.labels import LabelSource, label_source, reported_labels
from securefair._parties.messages.budget import allowance_text, left_text
from securefair._pricing import fitting, results
from securefair._pricing.inputs import claimants_only_warning
from securefair._pricing.joint import Member, fit_together, split_budget
from securefair._pricing.model import MODEL_FILE, Model
from securefair._pricing.model_classes import ProjectPremium
from securefair._pricing.planning.forecast import Assumptions, errors_by_formula
from securefair._pricing.prices import perils
from securefair._pricing.prices.adjustments import PricedTable, price_table
from securefair._pricing.prices.book import price_portfolio
from securefair._pricing.prices.comparison import find_renewal, nameable
from securefair._pricing.prices.perils import Perils
from securefair._pricing.prices.three_prices import Premium
from securefair._pricing.project import ModelEntry, Project
from securefair._pricing.results import total_spending
from securefair._pricing.settings import stated_settings
from securefair._pricing.summary import verdict_lines
from securefair._pricing.tariff import export_tariff
from securefair._tables.cells import describe_names
from securefair._tables.files.writing import table_bytes, workbook_bytes
from securefair.core._gaussian import SMALLEST_EPSILON, Spending, epsilon_for, mu_for
from securefair.core._randomized_response import RandomizedResponse
from securefair.core._sums.bounds import exact_only

_OUTPUTS = "premium.json", "prices.csv", "tariff.xlsx", "report.html"
_PREMIUM, _PRICES, _TARIFF, _REPORT = _OUTPUTS
_GUESSES = {"keep_probability": 0.9, "shares": [0.5, 0.5], "proxy_strength": 0.3, "gap": 0.2}
_DRAWS = 12


@dataclass(frozen=True, repr=False)
class Run(Stated):
    """What `run` returns. After a dry run, `premium` and `prices` are those of the pooled fits."""

    premium: ProjectPremium
    prices: pd.DataFrame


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
        fits = Fits(Project(project), Path(out), refit, secret, jobs)
        return _forecast(fits) if dry_run else _file(fits)


class _Paid(msgspec.Struct, frozen=True):
    """A fit that was paid for."""

    model: Model
    correlations: dict[str, float]  # of its gap's error, with those that it was shrunk with
    run_epsilon: float | None  # what all its project's models would have cost at this rate


class _Job(msgspec.Struct, frozen=True):
    """One file holds all the fits of one job, so that none can be lost. It has their version."""

    fits: dict[str, _Paid]


_JOB = files.Format(_Job, "fits", MODEL_FILE.version)


class Fits:
    """A project's models: those that earlier runs paid for, and the jobs that would fit the rest.

    Making it does all the work that needs no labels, so that a failure there is free.
    """

    def __init__(
        self, project: Project, out: Path, refit: bool, passphrase: Passphrase, jobs: int | None
    ) -> None:
        self.project, self.out, self._passphrase = project, out, passphrase
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file. Give {setting('out')} a folder.")
        for name in _OUTPUTS if out.exists() else ():
            files.check_writable(out / name)
        self.frame, asked = project.read(), project.labels.get("answer_epsilon")
        with project.at("labels"):
            self.source = self._label_source(jobs)
        remote = not self.source.at_hand
        self.home = HomeFolder(project.labels.get("home"), role="insurer") if remote else None
        self.members: list[Member] = []
        with task("Fitting the pooled models", len(project.models)) as advance:
            for entry in project.models:
                self.members.append(self._member(entry))
                advance()
        split_budget(self.members)

        self._free = not remote and asked is None  # then each model is just as `fit` gives it
        self._folder = (out if self.home is None else self.home.path) / "fits"
        self.paid = {} if refit else self._kept()
        self.new = [each for each in self.members if each.key not in self.paid]
        distinct = {each.key: each for each in self.new}.values()
        self._together = [each for each in distinct if each.can_join and not self._free]
        self.jobs = [self._together] if self._together else []
        self.jobs += [[each] for each in distinct if each not in self._together]

        self._check_label_set()
        earlier = next((each.run_epsilon for each in self.paid.values()), None)
        if self.paid and asked and asked > 1.01 * (earlier or math.inf):
            warn(
                f"answer_epsilon is now {asked:g}, and the kept fits were made under {earlier:.3g}."
                f" To pay for them again at the new amount, add {setting('refit', True)}."
            )
        # A job that waits must find the same amount when others have ended in the meantime.
        self.epsilon = asked or (earlier if all(m.can_join for m in self.members) else None)

    def _label_source(self, jobs: int | None) -> LabelSource:
        given = dict(self.project.labels)
        limits = {key: given.pop(key, None) for key in ("answer_epsilon", "max_unmatched")}
        if "ttp" in given:
            address, name = given.pop("ttp"), given.pop("name", None)
            ttp = connect(address, labels=name, passphrase=self._passphrase, jobs=jobs, **given)
            return label_source(None, ttp, **limits)
        noise = given.get("keep_probability"), given.get("epsilon")
        drop = all(entry.settings.missing == "drop" for entry in self.project.models)
        labels = reported_labels(self.frame[given["reported"]], *noise)
        return label_source(labels, None, **limits, missing="drop" if drop else "error")

    def _member(self, entry: ModelEntry) -> Member:
        labels, settings = self.project.labels, entry.settings
        with self.project.at(*entry.place), collect_warnings(pass_on=False) as raised:
            if "answer_epsilon" in labels and not settings.credibility:
                raise exact_only()
            table = self.project.portfolio(entry, self.frame)
            method = fitting.prepared(table, settings, self.source)
            if self.home and (text := claimants_only_warning(table, settings)):
                warn_and_ask(f"{entry.name}: {text}", "Send these rows all the same?")
        if self.home is None:
            rows = pd.util.hash_pandas_object(table.frame, index=False).to_numpy()
            named: list[object] = [hashlib.sha256(rows).digest(), self.project.id, labels]
        else:
            ttp = self.home.choose("ttp", labels.get("ttp_name"), "ttp_name")
            collector = self.home.choose("collector", labels.get("collector"), "collector")
            named = [method.sample.rows.fingerprint, ttp.name, collector.name, labels.get("name")]
        named += [stated_settings(settings), method.sample.unit]
        key = hashlib.sha256(msgspec.json.encode(named, order="sorted")).hexdigest()
        return Member(entry, table, method, raised, key[:32])

    def _kept(self) -> dict[str, _Paid]:
        """Return what earlier runs paid for. A later file's fits replace an earlier one's."""
        found: dict[str, _Paid] = {}
        for path in sorted(self._folder.glob("*.json")):
            content = files.read_bytes(path)
            if keys := [each.key for each in self.members if each.key.encode() in content]:
                job = _JOB.decode(content, path)
                found |= {key: fit for key, fit in job.fits.items() if key in keys}
        return found

    def _check_label_set(self) -> None:
        """Compare the label sets of the paid fits, and of any later job under the same name."""
        models, names = [each.model for each in self.paid.values()], set()
        seen: list[Any] = [(model, model.record.spending) for model in models]
        with suppress(PeerError):  # `audit` reports a damaged transcript
            for job in read_history(self.home.path).jobs.values() if self.home and models else ():
                name = job.opening and (job.ttp, job.opening.labels)
                if job.opened and (name in names or job.job in _job_names(models)):
                    names.add(name)
                    seen.append((job.opened, job.opened.spending))
        problem = "The label set has changed since the kept models were fitted."
        remedy = f"To fit them all on the new one, add {setting('refit', True)}."
        if len({tuple(model.groups) for model in models}) > 1:
            raise InputError(f"{problem} Its groups differ. {remedy}")
        if len({_label_set(*each) for each in seen}) > 1:
            warn(f"{problem} {remedy}")

    def cost(self, job: Sequence[Member]) -> float | None:
        """Return the answer ε of a job: its models' part of the whole run's μ² (rule PR-2)."""
        if self.epsilon is None or len(job) == len(self.members):
            return self.epsilon
        epsilon = epsilon_for(mu_for(self.epsilon) * math.sqrt(sum(each.share for each in job)))
        return max(math.floor(epsilon * 1e4 - 0.01) / 1e4, SMALLEST_EPSILON)

    def fit(self) -> Perils:
        """Run the jobs, and return the premium."""
        files.check_writable(files.make_folder(self.out) / _PREMIUM)
        self._close_left_over()
        for job in self.jobs:
            self._run_job(job)
        models = [self.paid[each.key].model for each in self.members]
        of_all = set.intersection(*(set(model.record.warnings) for model in models))
        for member, model in zip(self.members, models, strict=True):
            for text in model.record.warnings:
                warn(text if text in of_all else f"{member.entry.name}: {text}")
        if self.jobs:
            self._check_label_set()
        return self.premium(models)

    def _run_job(self, job: list[Member]) -> None:
        source = replace(self.source, answer_epsilon=self.cost(job))
        if job is self._together:
            found, correlations = fit_together(job, source)
        else:
            (member,) = job
            with self.project.at(*member.entry.place), collect_warnings(pass_on=False):
                alone = fitting.fit_model(member.table, member.entry.settings, source)
            found, correlations = {member.key: alone}, {}
        fits, failures, share = {}, [], sum(each.share for each in job)
        for member in job:
            if isinstance(model := found[member.key], FitError):
                failures.append(str(self.project.fault(str(model), *member.entry.place)))
                continue
            spent = model.record.spending
            epsilon = epsilon_for(spent.mu / math.sqrt(share), spent.delta) if spent else None
            fits[member.key] = _Paid(model, correlations.get(member.key, {}), epsilon)
        if fits and not self._free:
            content = _JOB.encode(_Job(fits))
            folder = files.make_folder(self._folder, private=True)
            files.write_bytes(folder / f"{time.time_ns()}.json", content, private=True)
        self.paid |= fits
        if failures:
            raise FitError(f"{' '.join(failures)} The other models are kept.")

    def _close_left_over(self) -> None:
        """Close a job whose run ended after it had saved the fits, and before its last step."""
        if self.home is None:
            return
        done = _job_names([each.model for each in self.paid.values()])
        for folder, record in waiting_jobs(self.home, strict=False).items():
            if record.job in done:
                home = HomeFolder(self.home, passphrase=self._passphrase)
                close_waiting(home, folder, record, "completed")
            elif not self.jobs:  # otherwise it goes on, or a new job warns of it
                warn(
                    f"The job {record.job} still waits, and what it has spent is not refunded. "
                    "To finish it, run its command again, on its files as they were."
                )

    def premium(self, models: Sequence[Model]) -> Perils:
        """Add up the models' perils, and load the sum."""
        project, members = self.project, self.members
        own = {}
        for name in project.top["perils"]:
            with project.at("perils", name):
                pairs = zip(members, models, strict=True)
                own[name] = Premium([model for each, model in pairs if each.entry.peril == name])
        ids = self.frame.index if project.id is None else self.frame[project.id]
        persons = pd.factorize(ids, use_na_sentinel=False)[0]
        samples = [(each.sample, persons[each.positions]) for each in members]
        known = {key: fit.correlations for key, fit in self.paid.items()}
        shrunk = [[known.get(a.key, {}).get(b.key, np.nan) for b in members] for a in members]
        correlations = perils.error_correlations(models, samples, np.array(shrunk))
        with project.at("premium"), collect_warnings(pass_on=False):
            return perils.add_up(own, correlations, self.frame, project.premium)


def _label_set(seen: Any, spending: Spending | None) -> tuple[object, ...]:
    """Return all that a model, or a TTP's reply to an opening, shows of its label set."""
    if seen.attributes:  # a job names whichever of their budgets has least left
        return *seen.groups, *(each.keep_probability for each in seen.attributes)
    return *seen.groups, seen.keep_probability, spending and spending.account


def _job_names(models: Sequence[Model]) -> list[str]:
    return list(dict.fromkeys(model.record.job["job"] for model in models if model.record.job))


def _priced(fits: Fits, premium: Perils) -> PricedTable:
    given = fits.project.premium
    cap = {key: given[key] for key in ("current", "max_change") if "max_change" in given}
    options = {"all_prices": True, "missing": premium.missing, **cap}
    with fits.project.at("premium"):
        return price_table(premium, fits.frame, id_column=fits.project.id, **options)


def _overview(
    fits: Fits, premium: Perils, by_model: Sequence[dict[str, Any]], cells: Sequence[dict[str, Any]]
) -> tuple[dict[str, Any], list[Block]]:
    """Return what a run and a dry run both say, given each model's own facts and table cells."""
    facts: dict[str, dict[str, Any]] = {name: {} for name in premium.perils}
    private, rows = fits.epsilon or total_spending(premium.models), []
    for member, own, shown in zip(fits.members, by_model, cells, strict=True):
        entry, kept = member.entry, member not in fits.new
        facts[entry.peril][entry.role] = {"budget_share": member.share, "kept": kept, **own}
        share = percent(member.share if private else None)
        rows.append([entry.name, *shown.values(), share, "kept" if kept else "new"])
    table = Table("Models", ["model", *cells[0], "share of the budget", "fit"], rows)
    fixed, ratio = premium.loadings.fixed, premium.loadings.loss_ratio
    total = " + ".join([*premium.perils, *[number(fixed)] * bool(fixed)])
    total = total if ratio == 1 else f"({total}) / {ratio:.4g}"
    blocks: list[Block] = [table, f"The premium is {total}."]
    if len(fits.new) < len(fits.members):
        blocks.append(
            "A kept fit rests on the labels of the run that paid for it. After a new survey, add "
            f"{setting('refit', True)}."
        )
    return {"fixed": fixed, "loss_ratio": ratio, "perils": facts, "out": str(fits.out)}, blocks


def _file(fits: Fits) -> Run:
    """Fit what is new, and write the four files."""
    from securefair._report.pricing import report_premium

    premium, project = fits.fit(), fits.project
    models, priced = premium.models, _priced(fits, premium)
    contents = {_PREMIUM: premium.encode(), _PRICES: table_bytes(priced.table)}
    if all(model.has_coefficients for model in models):
        contents[_TARIFF] = workbook_bytes(export_tariff(premium, fits.frame).tables)
    else:
        warn(f"No table can hold a network, so there is no {_TARIFF}.")
        (fits.out / _TARIFF).unlink(missing_ok=True)
    given = project.top | project.premium
    asked = {key: given[key] for key in given.keys() & {"title", "names", "current", "max_change"}}
    with project.at("names"):
        report = report_premium(premium, fits.frame, data=project.data, **asked)
    contents[_REPORT] = report._page().encode()
    files.write_together(fits.out, contents)

    new = [fits.paid[each.key].model for job in fits.jobs for each in job]
    total = total_spending(models)
    left = left_text(new[-1].record.spending) if new else None
    spent = total_spending(new) if new else total and (0.0,)
    cost = "The answers were exact, so no budget was spent."
    if spent:
        cost = f"This run spent {f'an answer ε of {epsilon_text(spent[0])}' if new else 'nothing'}."
        cost += f" The budget has {left} left." if left else ""
    by_model = [results.verdict_facts(model) for model in models]
    cells = [
        {"correction": percent(found["size"]), "error": percent(found["error"])}
        for found in (each["correction"] for each in by_model)
    ]
    facts, overview = _overview(fits, premium, by_model, cells)
    whole = perils.as_one_model(premium) if premium.verdict else None
    facts |= {
        **priced._fields(),
        **(results.verdict_facts(whole) if whole else {"correction": None}),
        "groups": premium.groups,
        "answer_epsilon": spent and spent[0],
        "answer_epsilon_total": total and total[0],
        "answer_epsilon_left": left and float(left),
        "verified": all(model.record.verified for model in models),
        "jobs": _job_names(models) if fits.home else [],
        "files": [str(fits.out / name) for name in contents],
    }
    wrote = f"Wrote {', '.join(contents)} in {fits.out}."
    summary = [*(verdict_lines(whole) if whole else ()), *overview, *priced._blocks(), cost, wrote]
    return Run(facts, summary, ProjectPremium(premium), priced.table)


def _forecast(fits: Fits) -> Run:
    """Go through the run with pooled models, and forecast what the labels would give."""
    project, known = fits.project, _known_of_groups(fits) | fits.project.forecast
    guesses: dict[str, Any] = _GUESSES | known
    assumed = [key for key in _GUESSES if key not in known]
    with project.at("forecast"):
        about = Assumptions(**{k: v for k, v in guesses.items() if k != "keep_probability"})
        mechanism = RandomizedResponse(guesses["keep_probability"], len(about.shares))
    models, by_model, cells = [], [], []
    for member in fits.members:
        # A peril's gap is taken to be in its frequency. Its severity adds only noise.
        own = replace(about, gap=0.0) if member.entry.role == "severity" else about
        simple: dict[str, Any] = dict.fromkeys(["network", "shrinkage", "differ", "reference"])
        settings = replace(member.entry.settings, **simple, protocol="auto")
        with project.at(*member.entry.place), collect_warnings(pass_on=False) as raised:
            models.append(fitting.fit_model(member.table, replace(settings, base_price=None), None))
            choice = [(mechanism, fits.cost([member]))]
            sample = replace(member.sample, settings=settings)
            _, errors = errors_by_formula(sample, own, choice, _DRAWS, 0)
        for text in raised:
            warn(f"{member.entry.name}: {text}")
        record, error = models[-1].record, math.sqrt(np.mean(errors**2))
        aic = record.statistics and record.statistics.aic
        by_model.append({"aic": aic, "forecast_error": error})
        shape = {"rows": record.rows, "columns": len(models[-1].names)}
        cells.append({**shape, "AIC": aic, "forecast error": percent(error)})
    premium = fits.premium(models)
    priced = _priced(fits, premium)
    with project.at("premium"), collect_warnings(pass_on=False):  # as the report will
        book = price_portfolio(premium, fits.frame, None)
        find_renewal(book, project.premium.get("current"), None, balance=False)
    groups = [key for key in project.top.get("names", {}) if key not in nameable(premium)]
    alone = [each["forecast_error"] for each in by_model]
    error = float(premium.error_of_sum(book, alone, of_gaps=True))
    costs = [mu_for(each) for each in map(fits.cost, fits.jobs) if each]
    spend = fits.epsilon and round(epsilon_for(math.hypot(*costs)), 6)

    facts, overview = _overview(fits, premium, by_model, cells)
    facts |= {**priced._fields(), "dry_run": True, "answer_epsilon": 0.0, "assumed": assumed}
    facts["forecast"] = {"answer_epsilon": spend, "error": error, **guesses}
    supposed = ", ".join(f"{key} = {guesses[key]}" for key in assumed)
    summary = [
        "Dry run: nobody was contacted, and nothing was spent or written. The models have no "
        "groups, so the prices have no correction yet.",
        *overview,
        *priced._blocks()[:1],
        f"The correction of the sum is forecast to have an error of about {percent(error)}.",
        *([f"That assumed {supposed}. Give your own under [forecast]."] if assumed else []),
        *([f"The [names] {describe_names(groups)} are taken to be groups."] if groups else []),
        _spend_sentence(fits, spend),
    ]
    return Run(facts, summary, ProjectPremium(premium), priced.table)


def _known_of_groups(fits: Fits) -> dict[str, Any]:
    """Return what a forecast need not assume, since the labels are at hand or a fit is kept."""
    known: dict[str, Any] = {}
    for model in (each.model for each in fits.paid.values()):
        known = {"keep_probability": model.keep_probability, "shares": model.shares}
    if labels := getattr(fits.source, "labels", None):
        keep = math.prod(each.keep_probability for each in labels._parts or [labels])
        known = {"keep_probability": keep, "shares": labels.shares().tolist()}
        known["surveyed"] = float(labels.reported.notna().mean())
    if known:  # a group that noise has left empty is taken as rare
        shares = np.maximum(known["shares"], 0.005)
        known["shares"] = (shares / shares.sum()).tolist()
    return known


def _spend_sentence(fits: Fits, spend: float | None) -> str:
    if not fits.jobs:
        return "Every model is kept from an earlier run, so the run would spend nothing."
    if spend is None and fits.home is None:
        return "The answers would be exact."
    if spend is None:
        return (
            "No answer_epsilon is given, so the forecast assumed exact answers. If the label set "
            "has a budget, four such jobs would use it up."
        )
    accounts = fits.home.transcript.ledger().accounts.values() if fits.home else ()
    left = max((each.describe()["left_epsilon"] for each in accounts), default=math.inf)
    if spend > left * (1 + 1e-6):
        warn(f"No budget that this home has drawn on has more than {allowance_text(left)} left.")
    return f"The run would spend an answer ε of {epsilon_text(spend)}."
