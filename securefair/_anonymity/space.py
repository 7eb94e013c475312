"""The coordinates in which policies are clustered (rule AN-5)."""

from dataclasses import replace

import numpy as np

from securefair._anonymity.encoding import Encoding
from securefair._anonymity.portfolio import Policies
from securefair._anonymity.rates import Sample, fit_glm
from securefair._anonymity.settings import Settings
from securefair._arrays import Floats
from securefair._errors import FitError, collect_warnings, warn
from securefair._pricing.design import design_inputs, learn_design
from securefair._pricing.families import make_family

# How many standard deviations of any feature weigh as much as one of the pilot's predictor.
_PILOT_WEIGHTS = {"poisson": 10.0, "gamma": 3.0}


def standard_scale(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and standard deviation, with 1 for that of a constant."""
    centre, spread = values.mean(axis=0), values.std(axis=0)
    return centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.maximum(np.abs(centre), 1))


def clustering_space(
    sample: Sample, policies: Policies, encoding: Encoding, family: str | None, settings: Settings
) -> Floats:
    """Return the whitened features, and beside them the predictor of a pilot of this family."""
    if settings.guide is not None:
        sample = _with_guide(sample, policies, settings)
    shaping = np.ones(sample.values.shape[1], dtype=bool)
    if settings.diverse in encoding.columns:  # clusters alike in it would all have to merge
        shaping[encoding.columns[str(settings.diverse)]] = False
    points = _whitened(sample.values[:, shaping])
    predictor = np.zeros(len(points))
    if settings.pilot and family is not None:
        predictor = _PILOT_WEIGHTS[family] * _pilot_scores(sample, family)
    return np.column_stack([points, predictor])


def _with_guide(sample: Sample, policies: Policies, settings: Settings) -> Sample:
    with collect_warnings(pass_on=False):  # a term that these rows cannot estimate guides nothing
        inputs = design_inputs(None, settings.guide)
        factors = [name for name in inputs if name in policies.levels]
        design = learn_design(policies.frame, formula=settings.guide, categorical=factors)
    values = np.hstack([sample.values, design.matrix(policies.frame, quiet=True)[:, 1:]])
    return replace(sample, values=values, names=[*sample.names, *design.names[1:]])


def _whitened(values: Floats) -> Floats:
    centre, spread = standard_scale(values)
    values -= centre
    values /= spread
    variances, axes = np.linalg.eigh(values.T @ values / len(values))
    kept = variances > 1e-9
    return values @ (axes[:, kept] / np.sqrt(variances[kept]))


def _pilot_scores(sample: Sample, family: str) -> Floats:
    try:
        predictor = np.log(fit_glm(sample, make_family(family))(sample.values))
    except FitError as error:
        warn(f"The {family} pilot model failed, so its clusters follow the features alone. {error}")
        return np.zeros(len(sample.values))
    return (predictor - predictor.mean()) / max(predictor.std(), 1e-6)
