"""GLMs of a rate, and the coordinates that they give policies for clustering (rule AN-5)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from securefair._anonymity.clustering.encoding import Encoding
from securefair._anonymity.inputs import Policies, ReleaseSettings
from securefair._base.arrays import Floats, Ints
from securefair._base.errors import FitError, collect_warnings, warn
from securefair._models.design.columns import find_aliases
from securefair._models.design.matrix import Design, design_inputs, learn_design
from securefair._models.families import Family, make_family
from securefair._models.glm import fit_pooled
from securefair._models.matrices import decorrelating


@dataclass(frozen=True)
class RateSample:
    """Claims over exposure, or amounts over claims, beside the encoded features."""

    values: Floats
    totals: Floats
    weights: Floats
    factors: Sequence[Ints]  # the columns of each
    names: Sequence[str]

    def rates(self) -> Floats:
        if not self.totals.any():
            raise FitError("There are no claims to fit a model to. Bring more policies.")
        return self.totals / self.weights


@dataclass(frozen=True)
class Glm:
    family: Family
    intercept: float
    slopes: Floats  # one for each column of the sample; 0 where it has no effect of its own

    def predict(self, values: Floats) -> Floats:
        rates = self.family.mean(self.intercept + values @ self.slopes)
        if not self.family.admits(rates).all():
            raise FitError(
                f"The {self.family.name} model with the {self.family.link} link gives some "
                "policies no positive, finite price. Choose another, or check their features."
            )
        return rates

    def effects(self, values: Floats, terms: Iterable[Ints]) -> Floats:
        """Return [row, term]: what each term's columns add to the predictor, centred."""
        by_term = [np.isin(np.arange(len(self.slopes)), columns) * self.slopes for columns in terms]
        effects = values @ np.column_stack(by_term)
        return effects - effects.mean(axis=0)


def fit_glm(sample: RateSample, family: Family, held: Floats | None = None) -> Glm:
    """Fit a GLM. A level without claims is priced as the base level, which has the most.

    `held` has a slope for each column that is not to be fitted, and NaN for the others.
    """
    rates = sample.rates()
    used = np.count_nonzero(sample.values[sample.totals > 0], axis=0) > 0
    slopes = np.zeros(len(used))
    if held is not None:
        used, slopes = used & np.isnan(held), np.nan_to_num(held)
    for columns in sample.factors:
        used[columns[np.argmax(sample.totals @ sample.values[:, columns])]] = False
    kept = np.flatnonzero(used)
    matrix = _matrix(sample.values, kept)
    if aliases := find_aliases(matrix):
        kept = np.delete(kept, [at - 1 for at in aliases])
        matrix = _matrix(sample.values, kept)
    with collect_warnings(pass_on=False):  # such as that cluster totals are not overdispersed
        fitted = fit_pooled(
            matrix,
            rates,
            sample.weights,
            family,
            exposure=sample.weights,
            names=["Intercept", *(sample.names[at] for at in kept.tolist())],
            offset=None if held is None else sample.values @ slopes,
        )
    slopes[kept] = fitted.coefficients[1:]
    return Glm(family, fitted.coefficients[0], slopes)


def _matrix(values: Floats, columns: Ints) -> Floats:
    matrix = values[:, np.append(0, columns)]
    matrix[:, 0] = 1
    return matrix


# The coordinates in which policies are clustered (rule AN-5).

# The weights of the pilot's predictor, and of the features' separate effects on it, beside 1 for
# each whitened column. The first keeps a cluster's risks alike. The second keeps it narrow in the
# features that matter, which are the ones that analysts will band and cross.
_SPREAD_WEIGHTS = {"poisson": (4.0, 8.0), "gamma": (1.0, 3.0)}
# Plain means need the first more: a log link turns the risk that they average away into bias.
_MEANS_WEIGHTS = {"poisson": (10.0, 3.0), "gamma": (3.0, 1.0)}
_PLACE_WEIGHT = 12.0


def standard_scale(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and standard deviation, with 1 for that of a constant."""
    centre, spread = values.mean(axis=0), values.std(axis=0)
    return centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.maximum(np.abs(centre), 1))


def covariance(values: Floats) -> Floats:
    """Return the columns' covariance, with 0 for a column that varies by rounding alone."""
    centre = values.mean(axis=0)
    centred = values - centre
    products = centred.T @ centred / len(values)
    varies = np.sqrt(np.diag(products)) > 1e-10 * np.abs(centre)
    return products * np.outer(varies, varies)


def on_plane(places: Floats, among: Floats) -> Floats:
    """Give longitude the scale of latitude, if the coordinates `among` can be degrees."""
    degrees = (np.abs(among).max(axis=0) <= [360, 90]).all()
    return places * [np.cos(np.radians(among[:, 1].mean())) if degrees else 1, 1]


def clustering_space(
    sample: RateSample,
    policies: Policies,
    encoding: Encoding,
    family: str | None,
    settings: ReleaseSettings,
    fitted: Glm | None = None,
) -> Floats:
    """Return the whitened features, and beside them their effects in a GLM of this family."""
    # Clusters that were alike in the diversity column would all have to merge.
    terms = [columns for name, columns in encoding.columns.items() if name != settings.diverse]
    if settings.guide is not None:
        design, shift = learn_guide(policies, settings.guide), len(sample.names) - 1
        values = np.hstack([sample.values, design.matrix(policies.frame, quiet=True)[:, 1:]])
        sample = replace(sample, values=values, names=[*sample.names, *design.names[1:]])
        terms += [np.array(term.columns) + shift for term in design.terms.values() if term.columns]
    if not terms:
        return np.zeros((len(policies), 1))
    points = sample.values[:, np.concatenate(terms)]
    basis = decorrelating(covariance(points))
    points -= points.mean(axis=0)
    points = points @ basis
    if settings.coordinates and not settings.modelled:  # only its cluster gives such a row a place
        places = sample.values[:, encoding.columns_of(settings.coordinates)]
        places = on_plane(places - places.mean(axis=0), places)
        points = np.hstack([points, _PLACE_WEIGHT * places / (places.std() or 1)])
    if not settings.pilot or family is None:
        return np.column_stack([points, np.zeros(len(points))])  # constants whiten to no column
    try:
        glm = fitted or fit_glm(sample, make_family(family))
    except FitError as error:
        warn(f"The {family} pilot model failed, so its clusters follow the features alone. {error}")
        return np.column_stack([points, np.zeros(len(points))])
    guided = sample.values.shape[1] - len(glm.slopes)  # a GLM that is handed in lacks those terms
    effects = replace(glm, slopes=np.pad(glm.slopes, (0, guided))).effects(sample.values, terms)
    weights = (_SPREAD_WEIGHTS if settings.wanted_rows > 1 else _MEANS_WEIGHTS)[family]
    parts = zip(weights, (effects.sum(axis=1, keepdims=True), effects), strict=True)
    scaled = [weight * part / max(part.var(axis=0).sum() ** 0.5, 1e-6) for weight, part in parts]
    return np.hstack([points, *scaled])


def learn_guide(policies: Policies, guide: str) -> Design:
    """Return the design of a guide formula."""
    factors = [name for name in design_inputs(None, guide) if name in policies.levels]
    with collect_warnings(pass_on=False):  # a term that these rows cannot estimate guides nothing
        return learn_design(policies.frame, formula=guide, categorical=factors)
