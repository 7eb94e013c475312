"""The losses of generalised linear models, and their derivatives in the linear predictor η.

A response is a rate: the target per unit of exposure, or per claim. Every loss is half the unit
deviance up to a term in the response alone, so it also takes a fitted mean as its response.
"""

from dataclasses import dataclass

import msgspec
import numpy as np

from securefair._base.arrays import Floats, Mask
from securefair._base.errors import InputError, setting

_POSITIVE_LINKS = ("log", "identity", "inverse")
# Each family's links, the default first.
LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "poisson": _POSITIVE_LINKS,
    "gamma": _POSITIVE_LINKS,
    "tweedie": _POSITIVE_LINKS,
    "binomial": ("logit", "log", "identity"),
    "negative-binomial": _POSITIVE_LINKS,
    "inverse-gaussian": _POSITIVE_LINKS,
}
_POWERS = {"gaussian": 0, "poisson": 1, "negative-binomial": 1, "gamma": 2, "inverse-gaussian": 3}
_LOGIT_LIMIT = 35.0  # beyond it a probability would round to 1

Exposure = Floats | float


class Family(msgspec.Struct, frozen=True, omit_defaults=True):
    """A variance function and a link. Only the negative binomial's methods use `exposure`."""

    name: str
    link: str
    power: float | None = None  # Tweedie: V = μ^power
    alpha: float | None = None  # negative binomial: a count with mean m has variance m + alpha m²

    def __post_init__(self) -> None:
        if self.name not in LINKS:
            raise InputError(f"The family is {self.name!r}. Choose one of {', '.join(LINKS)}.")
        if self.link not in LINKS[self.name]:
            raise InputError(
                f"The {self.name} family has no link {self.link!r}. "
                f"Choose one of {', '.join(LINKS[self.name])}."
            )
        if self.name != "tweedie" and self.power is not None:
            raise InputError(
                f"{setting('power')} belongs to the Tweedie family. Add "
                f"{setting('family', 'tweedie')}."
            )
        if self.name == "tweedie" and not (self.power is not None and 1 <= self.power <= 3):
            raise InputError(
                f"Tweedie's power is {self.power}. Choose one from 1 to 3; claim costs with "
                "zeros need one below 2."
            )

    @property
    def linear(self) -> bool:
        """Whether the loss is quadratic in the coefficients."""
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def fixed_dispersion(self) -> bool:
        """Whether the mean alone gives the variance."""
        return self.name in ("poisson", "binomial", "negative-binomial")

    @property
    def variance_power(self) -> float:
        """The p of V = μ^p. The binomial and negative binomial have it for small means."""
        return self.power or _POWERS.get(self.name, 1)

    def mean(self, predictor: Floats) -> Floats:
        """Return μ for η."""
        with np.errstate(over="ignore", divide="ignore"):
            if self.link == "log":
                return np.exp(predictor)
            if self.link == "logit":
                return 1 / (1 + np.exp(-np.clip(predictor, -_LOGIT_LIMIT, _LOGIT_LIMIT)))
            return 1 / predictor if self.link == "inverse" else predictor

    def predictor(self, mean: Floats) -> Floats:
        """Return η for μ."""
        if self.link == "log":
            return np.log(mean)
        if self.link == "logit":
            return np.log(mean / (1 - mean))
        return 1 / mean if self.link == "inverse" else mean

    def mean_slope(self, mean: Floats) -> Floats:
        """Return dμ/dη."""
        if self.link == "log":
            return mean
        if self.link == "logit":
            return mean * (1 - mean)
        return -(mean**2) if self.link == "inverse" else np.ones_like(mean)

    def mean_bend(self, mean: Floats) -> Floats | float:
        """Return (d²μ/dη²) / (dμ/dη)."""
        if self.link == "logit":
            return 1 - 2 * mean
        return -2 * mean if self.link == "inverse" else float(self.link == "log")

    def admits(self, mean: Floats) -> Mask:
        """Return where μ is a mean that the family can have."""
        lowest = -np.inf if self.name == "gaussian" else 0
        return (mean > lowest) & (mean < (1 if self.name == "binomial" else np.inf))

    def refuses(self, response: Floats) -> tuple[Mask, str]:
        """Return where the response is one that the family cannot have, and what it needs."""
        if self.name == "gaussian":
            return np.zeros(len(response), dtype=bool), "any number"
        if self.name == "binomial":
            return (response < 0) | (response > 1), "from 0 to 1"
        if self.variance_power >= 2:
            return response <= 0, "above 0"
        return response < 0, "0 or more"

    def variance(self, mean: Floats, exposure: Exposure = 1.0) -> Floats:
        """Return V(μ): a rate's variance is the dispersion times this, over the row's weight."""
        if self.name == "binomial":
            return mean * (1 - mean)
        if self.alpha:
            return mean * (1 + self.alpha * exposure * mean)
        return mean**self.variance_power

    def variance_slope(self, mean: Floats, exposure: Exposure) -> Floats:
        """Return dV/dμ."""
        if self.name == "binomial":
            return 1 - 2 * mean
        if self.alpha:
            return 1 + 2 * self.alpha * exposure * mean
        power = self.variance_power
        return power * mean ** (power - 1) if power else np.zeros_like(mean)

    def loss(self, mean: Floats, response: Floats, exposure: Exposure = 1.0) -> Floats:
        """Return each row's loss. It is not finite where the family does not admit the mean."""
        power = self.variance_power
        with np.errstate(all="ignore"):
            if power == 0:
                return mean * (mean / 2 - response)
            mean = np.where(self.admits(mean), mean, np.nan)
            if self.name == "binomial":
                return -response * np.log(mean) - (1 - response) * np.log1p(-mean)
            if self.alpha:
                spread = self.alpha * exposure
                return (response + 1 / spread) * np.log1p(spread * mean) - response * np.log(mean)
            if power == 1:
                return mean - response * np.log(mean)
            if power == 2:
                return np.log(mean) + response / mean
            return mean ** (1 - power) * (mean / (2 - power) - response / (1 - power))

    def deviance(self, mean: Floats, response: Floats, exposure: Exposure = 1.0) -> Floats:
        """Return each row's unit deviance: twice its loss, less that of a perfect fit."""
        if self.name == "gaussian":
            return (response - mean) ** 2
        # At the edge of the range, such as a count of 0, a perfect fit has no loss.
        perfect = np.where(self.admits(response), self.loss(response, response, exposure), 0.0)
        perfect[self.refuses(response)[0]] = np.nan
        return 2 * (self.loss(mean, response, exposure) - perfect)

    def log_likelihood(
        self, mean: Floats, response: Floats, weights: Floats, exposure: Floats, dispersion: float
    ) -> float:
        """Return that of the rows together, or NaN for a Tweedie power with no usable density."""
        from scipy.special import gammaln, log_wright_bessel, xlogy

        power, counts, scale = self.variance_power, response * exposure, dispersion / weights
        # Each branch gives the log-likelihood of a perfect fit, from which the deviance is taken.
        if self.name == "binomial":
            others = exposure - counts
            best = gammaln(exposure + 1) - gammaln(counts + 1) - gammaln(others + 1)
            best += xlogy(counts, response) + xlogy(others, 1 - response)
        elif self.alpha:
            size = 1 / self.alpha
            best = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
            best += xlogy(counts, counts / (counts + size)) - size * np.log1p(counts / size)
        elif self.fixed_dispersion:
            best = xlogy(counts, counts) - counts - gammaln(counts + 1)
        elif power in (0, 3):
            best = -np.log(2 * np.pi * scale * response**power) / 2
        elif power == 2:
            best = -(np.log(scale) + 1) / scale - gammaln(1 / scale) - np.log(response)
        elif 1 < power < 2:
            shape, y, own = (2 - power) / (power - 1), response[response > 0], scale[response > 0]
            series = log_wright_bessel(
                shape, 0, (y / (power - 1) / own) ** shape / (2 - power) / own
            )
            best = series - np.log(y) - self.loss(y, y) / own
        else:
            return np.nan
        total = weights / exposure @ best if self.fixed_dispersion else best.sum()
        return float(total - self.deviance(mean, response, exposure) @ (0.5 / scale))

    def information(self, mean: Floats, exposure: Exposure = 1.0) -> Floats:
        """Return the expectation of the loss's second derivative in η."""
        change = self.mean_slope(mean)
        return change * (change / self.variance(mean, exposure))


def make_family(name: str, *, link: str | None = None, power: float | None = None) -> Family:
    """Return a family by name, with its default link and power unless they are given."""
    name = str(name).strip().lower().replace("_", "-")
    if name == "tweedie" and power is None:
        power = 1.5
    return Family(name, link or LINKS.get(name, ("",))[0], None if power is None else float(power))


@dataclass(frozen=True)
class Loss:
    """A family's loss on some rows. Given their means, a method returns weighted values by row."""

    family: Family
    response: Floats  # a rate
    weights: Floats  # exposure times prior weight
    exposure: Floats  # only the negative binomial needs it

    def values(self, mean: Floats) -> Floats:
        return self.weights * self.family.loss(mean, self.response, self.exposure)

    def slopes(self, mean: Floats) -> Floats:
        """Return the loss's first derivative in η."""
        ratio = self.family.mean_slope(mean) / self.family.variance(mean, self.exposure)
        return self.weights * ((mean - self.response) * ratio)

    def curvatures(self, mean: Floats) -> Floats:
        """Return the loss's second derivative in η."""
        family, change = self.family, self.family.mean_slope(mean)
        ratio = change / family.variance(mean, self.exposure)
        bend = family.mean_bend(mean) - ratio * family.variance_slope(mean, self.exposure)
        return self.weights * (ratio * (change + (mean - self.response) * bend))

    def information(self, mean: Floats) -> Floats:
        return self.weights * self.family.information(mean, self.exposure)

    def pearson(self, mean: Floats) -> Floats:
        """Return the squares of Pearson's residuals."""
        variance = self.family.variance(mean, self.exposure)
        return self.weights * (self.response - mean) ** 2 / variance
