"""Several models in one job, which asks all their questions at once (protocols/project.md).

Each model is estimated as in a fit of its own. With private answers, three things lower the noise:
the models share one measurement of P(group | x), a person's vectors share one bound, and the
gaps are shrunk together.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, collect_warnings
from securefair._base.progress import task
from securefair._models.design.matrix import INTERCEPT, Term
from securefair._models.families import make_family
from securefair._models.matrices import side_by_side, take_columns
from securefair._parties.labels import LabelSource
from securefair._pricing import fitting
from securefair._pricing.credibility import exchanges
from securefair._pricing.credibility.book import Book, Columns, usable_shares
from securefair._pricing.credibility.estimate import converged_gap
from securefair._pricing.credibility.exchanges import Budget, Measured, question_of
from securefair._pricing.credibility.fit import Credibility
from securefair._pricing.credibility.gap import Gap, Moments, NotConverged, Scores, settle_base
from securefair._pricing.credibility.prior import Evidence, Hyperprior, Prior, inverse_noise
from securefair._pricing.credibility.propensity import fit_propensity
from securefair._pricing.model import Model
from securefair._pricing.portfolio import Portfolio
from securefair._pricing.project import ModelEntry
from securefair._pricing.questions import Question, ask_together
from securefair._pricing.sample import Sample
from securefair.core._sums.contract import Sums

_LEAST_SHARE = 0.1  # of an even split, so that every model is measured
_WEAK_PROXY = 0.05  # a spread of P(group | x) that the first exchange may have missed
# For the part of a gap that the models have in common, and for each one's own.
_LEVELS = Hyperprior(0.03, 1.2), Hyperprior(0.01, 0.9, 1.7)
_TERMS = Hyperprior(0.005, 1.5), Hyperprior(0.003, 1.0, 1.3)
_MOST_COEFFICIENTS = 600  # of the terms that are shrunk together, which costs their cube
_OWN_NOISE = 0.1  # the least part of a model's noise that no other model is taken to share
_FEWEST = 3  # models, for their gaps to say anything about each other
_SWEEPS = 8


@dataclass(eq=False)
class Member:
    """One model of a project, with all the work done that needs no labels."""

    entry: ModelEntry
    table: Portfolio
    method: fitting.Method
    warnings: list[str]
    key: str  # a digest of its rows, its settings and its labels
    share: float = 1.0  # of the run's μ²

    @property
    def sample(self) -> Sample:
        return self.method.sample

    @property
    def positions(self) -> Ints:
        """Where the sample's rows stand in the table."""
        return self.table.frame.index.get_indexer(self.sample.frame.index)

    @property
    def can_join(self) -> bool:
        """Whether it asks a GLM's three questions and no others."""
        settings = self.entry.settings
        return settings.credibility and settings.protocol != "one-shot" and not settings.base_price


def split_budget(members: Sequence[Member]) -> None:
    """Give each model a share of μ² that follows its peril's claims (rule PR-2).

    With a share p, private answers add claims² / p to the premium's variance, in some unit. The
    sum of these is least where p follows the claims.
    """
    costs = {each.entry.peril: each.sample for each in members}  # a severity comes last
    samples = [costs[each.entry.peril] for each in members]
    claims = np.abs([each.weights @ each.response for each in samples]) + 1e-150
    shares = np.maximum(claims, _LEAST_SHARE * claims.mean())
    for member, share in zip(members, shares / shares.sum(), strict=True):
        member.share = float(share)


class _Asker:
    """A model's part in an open job."""

    def __init__(self, member: Member, people: Ints, sums: Sums, share: float) -> None:
        assert isinstance(member.method, Credibility)
        self.member, self.method, cohort = member, member.method, sums.cohort
        self.rows = member.positions[self.method.active]  # where the book's rows are in the table
        with collect_warnings(pass_on=False) as self.warnings:
            self.book = self.method.surveyed_book(cohort, people[member.positions], cohort.surveyed)
        self.budget = Budget(cohort.mechanism, cohort.mu, share)

    measured: Measured
    gap: Gap


def fit_together(
    members: Sequence[Member], source: LabelSource
) -> tuple[dict[str, Model | FitError], dict[str, dict[str, float]]]:
    """Fit the models in one job (rule PR-1). One that fails does not cost the others theirs.

    Return them by key. If their gaps were shrunk together, so come their errors' correlations.
    """
    table, found = members[0].table, dict[str, Model | FitError]()
    valid = np.isin(np.arange(len(table.frame)), np.hstack([each.positions for each in members]))
    digest = hashlib.sha256(b"project" + b"".join(m.sample.rows.fingerprint for m in members))
    rows = table.listed(valid, at_hand=source.at_hand)
    rows = replace(rows, fingerprint=digest.digest(), listed=False)
    with collect_warnings(pass_on=False) as common, source.open(rows, "moments") as sums:
        fitting.check_cohort(sums.cohort)
        people, whole = np.full(len(valid), -1), sum(each.share for each in members)
        people[rows.used] = sums.cohort.people
        askers = [_Asker(each, people, sums, each.share / whole) for each in members]
        _measure(askers, sums)
        cohort = replace(sums.cohort, job=sums.cohort.job or {"job": digest.hexdigest()[:32]})
        route = "plain", "the reported groups are at hand"
        route = ("rounds", "a project's models share one job") if source.encrypted else route
        for each in askers:
            try:
                with collect_warnings(pass_on=False) as raised:
                    each.gap = converged_gap(each.measured)
                each.warnings += raised
            except FitError as error:
                found[each.member.key] = error
        askers = [each for each in askers if each.member.key not in found]
        borrow = cohort.spending is not None and len(askers) >= _FEWEST
        correlations = _shrink_together(askers) if borrow else {}
        for each in askers:
            member, settings = each.member, each.member.entry.settings
            with collect_warnings(pass_on=False) as raised:
                fit = each.method.estimate(each.gap, each.measured, cohort, route)
                model = fitting.finished(
                    member.table, settings, source, each.method, fit, cohort, sums.traffic()
                )
            warnings = [*member.warnings, *common, *each.warnings, *raised]
            found[member.key] = fitting.with_record(model, warnings=warnings)
    return found, correlations


def _measure(askers: Sequence[_Asker], sums: Sums) -> None:
    """Make the three exchanges of rule CR-1."""
    shares = usable_shares(sums.cohort)
    with task("Measuring the groups", 3) as advance:
        first = _first_exchange(askers, sums)
        advance()
        logits = {each: fit_propensity(each.book, first[each][0], shares) for each in askers}
        # A gap reaches a price only as far as its features reveal the group (rule PR-2).
        spreads = [
            np.trace(np.cov(logit.chances, aweights=each.book.importance, ddof=0)) ** 0.5
            for each, logit in logits.items()
        ]
        leaning = np.hypot(spreads, _WEAK_PROXY) * [each.budget.share for each in askers]
        for each, share in zip(askers, leaning / leaning.sum(), strict=True):
            each.budget = Budget(sums.cohort.mechanism, sums.cohort.mu, share)
        scores = [
            exchanges.scores_question(each.book, each.budget, logit, first[each][1], shares)
            for each, logit in logits.items()
        ]
        targets = [
            exchanges.targets_question(measured, each.budget)
            for each, measured in zip(askers, ask_together(sums, scores), strict=True)
        ]
        advance()
        for each, measured in zip(askers, ask_together(sums, targets), strict=True):
            each.measured = measured


def _first_exchange(askers: Sequence[_Asker], sums: Sums) -> dict[_Asker, tuple[Moments, Scores]]:
    """Ask for each model's rows and level. Those that price policies share one sum of the rows.

    A severity model needs the groups' mix among claimants, so it asks for itself. So does every
    model under exact answers, where asking is free. The settings alone decide who shares.
    """
    sharing = [each for each in askers if each.member.table.claims is None]
    sharing = sharing if len(sharing) > 1 and sums.cohort.spending else []
    questions: list[Question[Any]] = [
        (_level_question if each in sharing else exchanges.rows_question)(each.book, each.budget)
        for each in askers
    ]
    answers = ask_together(sums, [*questions, _shared_rows(sharing)] if sharing else questions)
    return {
        each: (answers[-1][each], own) if each in sharing else own
        for each, own in zip(askers, answers, strict=False)
    }


def _level_question(book: Book, budget: Budget) -> Question[Scores]:
    """Return the second half of `rows_question`: one score that shows the groups' level."""
    part, scores = exchanges.level_part(book, budget, 1.0)
    return question_of(book, [part], budget.pilot, lambda found, _: scores(found[0]))


def _shared_rows(sharing: Sequence[_Asker]) -> Question[dict[_Asker, Moments]]:
    """Ask once for the sum of the models' distinct columns. Each reads its own (rule PR-3)."""
    common, first = reduce(np.intersect1d, [each.rows for each in sharing]), sharing[0]
    within = {each: np.searchsorted(each.rows, common) for each in sharing}
    weights = np.sum([e.budget.share * e.book.importance[at] for e, at in within.items()], axis=0)
    matrix = side_by_side([each.book.columns.matrix[at] for each, at in within.items()])
    marks = np.cos(np.arange(len(common)) ** 1.5) @ matrix  # equal for equal columns
    places = pd.factorize(np.char.mod("%.9e", marks))[0]
    distinct = np.unique(places, return_index=True)[1]
    terms = {str(at): Term([], [at], {}, None) for at in range(1, len(distinct))}
    columns = Columns(take_columns(matrix, distinct), terms, weights)
    # Claims decide which columns a design keeps, so the width follows the terms as written.
    written = {
        (settings.formula, str(settings.features), *sample.design.factors): sample.width
        for settings, sample in ((e.member.entry.settings, e.member.sample) for e in sharing)
    }
    ones, zeros = np.ones(len(common)), np.zeros(columns.width)
    book = Book(  # a flat Poisson fit, in which a row's importance is its weight
        *(make_family("poisson"), ones, weights, ones, columns, first.book.groups),
        offset=0 * ones,
        penalty=np.diag(zeros),
        pooled=zeros,
        people=first.book.people[within[first]],
        n_people=first.book.n_people,
        dropped=max(sum(written.values()) - columns.width, 0),
    )
    budget = Budget(first.budget.mechanism, first.budget.mu, sum(e.budget.share for e in sharing))

    def read(moments: list[Moments], _: object) -> dict[_Asker, Moments]:
        whole, found, back = moments[0], {}, np.linalg.inv(columns.basis)
        ends = np.cumsum([each.book.columns.width for each in sharing])
        for each, own in zip(sharing, np.split(places, ends[:-1]), strict=True):
            values = np.zeros((1, len(each.rows)))
            values[:, within[each]] = whole.values
            to_own = back[:, own] @ each.book.columns.basis
            found[each] = Moments(values, whole.sums @ to_own, to_own.T @ whole.noise @ to_own)
        return found

    return question_of(book, [exchanges.rows_part(book, budget, 1.0)], budget.rows, read)


def _shrink_together(askers: Sequence[_Asker]) -> dict[str, dict[str, float]]:
    """Move the gaps to their joint posterior, and return their errors' correlations (rule PR-5)."""
    table = pd.DataFrame([row for at, each in enumerate(askers) for row in _listed(at, each)])
    level = table["term"] == INTERCEPT
    products, terms = _shrink(askers, table[level], *_LEVELS), table[~level]
    widths = terms["term"].value_counts(ascending=True)
    narrow = terms["term"].isin(widths.index[widths.cumsum() <= _MOST_COEFFICIENTS])
    if narrow.any():
        products += _shrink(askers, terms[narrow], *_TERMS)
    keys, errors = [each.member.key for each in askers], np.sqrt(np.diag(products))
    return pd.DataFrame(products / np.outer(errors, errors), keys, keys).to_dict()


def _listed(at: int, asker: _Asker) -> Iterator[dict[str, Any]]:
    """Describe each free coefficient of a gap. Those with one `name` mean the same in any model."""
    book, design = asker.book, asker.member.sample.design
    terms = {column: name for name, columns in book.columns.terms.items() for column in columns}
    for place in asker.gap.prior.free:
        contrast, column = divmod(place, book.columns.width)
        yield {
            "model": at,
            "severity": asker.member.table.claims is not None,
            "term": terms.get(column, INTERCEPT),
            "name": (contrast, design.names[column]),
            "place": place,
            "spread": np.sqrt(book.columns.products[column, column]),  # of its column
            # From a relative change in claims to the link's scale.
            "unit": book.unit * (-1 if book.family.link == "inverse" else 1),
        }


def _shrink(
    askers: Sequence[_Asker], table: pd.DataFrame, common: Hyperprior, own: Hyperprior
) -> Floats:
    """Shrink these coefficients, each as a part that the models have in common plus its own.

    Return the mean products of the errors that are left in the gaps, as [model, model].
    """
    rows, models = table.reset_index(drop=True), table["model"].unique()
    blocks = [(askers[at], rows[rows["model"] == at]) for at in models]
    roots, statistics, by_person = zip(*(_evidence(*block) for block in blocks), strict=True)
    alike = np.equal.outer(*[pd.factorize(rows["name"])[0]] * 2)
    owners = pd.get_dummies(rows["model"]).to_numpy(float)
    noise = (1 - _OWN_NOISE) * alike * (owners @ np.inner(by_person, by_person) @ owners.T)
    np.fill_diagonal(noise, 1)

    shared = rows.groupby(["severity", "term", "name"]).ngroup().to_numpy()
    count, units = shared.max() + 1, rows["unit"].to_numpy()
    parts = units[:, None] * np.c_[np.eye(count)[shared], np.eye(len(rows))]
    of_all, of_each = (rows.groupby([by, "term"]).indices.values() for by in ("severity", "model"))
    terms = [(np.unique(shared[at]), common) for at in of_all]
    prior = Prior(parts.shape[1], terms + [(count + at, own) for at in of_each])
    evidence = Evidence.of(np.hstack(statistics), block_diag(*roots) @ parts, inverse_noise(noise))
    mean, covariance = parts @ prior.update(evidence, _SWEEPS), parts @ prior.covariance() @ parts.T
    for asker, block in blocks:
        at, places = block.index.to_numpy(), block["place"].to_numpy()
        with suppress(NotConverged):  # then it keeps its own fit
            asker.gap = _given(asker, places, mean[at], covariance[np.ix_(at, at)])
    sizes = np.eye(len(askers))[rows["model"]].T * (rows["spread"].to_numpy() / units)
    return sizes @ (alike * covariance) @ sizes.T


def _evidence(asker: _Asker, rows: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Return R and z ~ N(R × these coefficients, I): what the model's answers alone say of them.

    Last comes each person's part in the noise of z. The rest of it is that of private answers.
    """
    gap, book, moments = asker.gap, asker.book, asker.measured.scores.moments
    places, posterior = rows["place"].to_numpy(), gap.prior.covariance(averaged=False)
    back = np.linalg.inv(posterior[np.ix_(places, places)])
    values, vectors = np.linalg.eigh(gap.evidence.precision[places] @ posterior[:, places] @ back)
    root = vectors * np.sqrt(np.maximum(values, 1e-9 / book.unit**2)) @ vectors.T
    statistic = np.linalg.solve(root, back @ posterior[places] @ gap.evidence.score)
    noise = book.groups.size * np.diag(gap.noise)[places].sum() / np.square(rows["spread"]).sum()
    variances = book.groups.variances(gap.point.chances)[1] / noise
    by_person = book.members @ (moments.values[0] * np.sqrt(variances))
    return root, statistic, by_person / max(np.linalg.norm(by_person), 1)


def _given(asker: _Asker, places: Ints, mean: Floats, covariance: Floats) -> Gap:
    """Give these coefficients of the gap this posterior. The others and the base follow."""
    gap, own = asker.gap, asker.gap.covariance[np.ix_(places, places)]
    slopes = gap.covariance[:, places] @ np.linalg.inv(own)
    change = (slopes @ (mean - gap.point.gap.ravel()[places])).reshape(gap.point.gap.shape)
    departures = asker.measured.propensity.departures(asker.book)
    point = settle_base(gap.point.moved(0.0, change), departures)
    added = slopes @ (covariance - own) @ slopes.T
    return replace(gap, point=point, covariance=gap.covariance + added)
