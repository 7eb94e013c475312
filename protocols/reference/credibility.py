"""The default estimator in plain NumPy, as credibility.md states it.

It has the plainest case: Poisson counts, two groups, exact answers, and one row for each person.
With two groups, a contrast is one number: p is P(second group | x), and the gap is the second
group's linear predictor less the first's. The prior's variances are averaged over random draws,
where the product uses a grid.
"""

import numpy as np

# Rule CR-6: the usual τ, and the scales of its own and of the shared part of log τ.
GAP_LEVEL, GAP_TERM = (0.1, 0.85, 0), (0.005, 0.7, 1.3)
ODDS_LEVEL, ODDS_TERM, ODDS_TARGET = (2, 0.3, 0), (0.08, 1.2, 0.7), (0.02, 1.5, 0)


def prior_draws(terms: list[tuple[int, tuple[float, float, float]]]) -> np.ndarray:
    """Rule CR-6. Return [draw, coefficient] variances, for terms of (columns, hyperprior)."""
    random, draws = np.random.default_rng(0), 1500
    shared = random.normal(size=draws)
    logs = [np.log(u) + own * random.standard_t(8, draws) + c * shared for _, (u, own, c) in terms]
    # A difference of two groups is √2 times their contrast.
    return np.repeat(2 * np.exp(2 * np.array(logs)), [size for size, _ in terms], axis=0).T


def posterior_mean(
    statistic: np.ndarray, jacobian: np.ndarray, noise: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Rule CR-6. Return the mean of θ, given statistic ~ N(jacobian θ, noise)."""
    noise = noise + 1e-9 * np.trace(noise) * np.eye(len(noise))  # a factor's levels add up to 1
    totals = noise + (jacobian * variances[:, None]) @ jacobian.T
    solved = np.linalg.solve(totals, statistic[None, :, None])[:, :, 0]
    fits = -(np.linalg.slogdet(totals)[1] + solved @ statistic) / 2
    return np.average(variances * (solved @ jacobian), axis=0, weights=np.exp(fits - fits.max()))


def correction(
    terms: list[np.ndarray],
    claims: np.ndarray,
    exposure: np.ndarray,
    reported: np.ndarray,
    keep: float,
    *,
    targeted: bool = True,
) -> np.ndarray:
    """Return each row's discrimination-free price over its unawareness price, less 1.

    A term is [row, column]: a standardised number, or an indicator for each level of a factor.
    """
    weight = (reported + keep - 1) / (2 * keep - 1)  # rule RR-5
    blur = keep * (1 - keep) / (2 * keep - 1) ** 2  # its variance, given the true group
    x = np.column_stack([np.ones(len(claims)), *terms])

    def ttp(vectors: np.ndarray) -> np.ndarray:
        """All that is learnt of the reports, but for the groups' shares."""
        return weight @ vectors

    def base(offset: np.ndarray) -> np.ndarray:
        """Return the factor by which a Poisson model multiplies `offset`."""
        factor = np.full(len(x), claims.sum() / offset.sum())
        for _ in range(8):
            mean = offset * factor
            factor *= np.exp(x @ np.linalg.lstsq(x.T * mean @ x, x.T @ (claims - mean), 1e-10)[0])
        return factor

    pooled = exposure * base(exposure)
    importance = pooled / pooled.mean()
    z = x - np.append(0, np.average(x[:, 1:], axis=0, weights=pooled))
    width, sizes = z.shape[1], [term.shape[1] for term in terms]

    def propensity(columns: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Rules CR-5 and CR-7. `sums` are the TTP's, of importance × columns."""
        further = [(width, ODDS_TARGET)] * (columns.shape[1] // width - 1)
        prior = prior_draws([(1, ODDS_LEVEL), *((size, ODDS_TERM) for size in sizes), *further])
        p, found = np.full(len(x), weight.mean()), np.zeros(columns.shape[1])
        for _ in range(6):
            spread = p * (1 - p)
            jacobian = columns.T * (importance * spread) @ columns
            noise = columns.T * (importance**2 * (spread + blur)) @ columns
            noise[width:, width:] += (
                0.01 * np.diag(noise)[:width].mean() * np.eye(len(found) - width)
            )
            excess = sums - columns.T @ (importance * p)
            found = posterior_mean(excess + jacobian @ found, jacobian, noise, prior)
            p = 1 / (1 + np.exp(-columns @ found) * (1 / weight.mean() - 1))
        return p

    def means(
        sums: np.ndarray, factor: np.ndarray, centre: np.ndarray, plain: np.ndarray, p: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rule CR-5. Return both groups' means. With one sum, they differ in level alone.

        `sums` are of factor × (claims − centre) × z. Their excess counts from the `plain` logit.
        """
        columns, values = z[:, : len(sums)], factor * (claims - centre)
        prior = prior_draws([(1, GAP_LEVEL), *((size, GAP_TERM) for size in sizes)])[:, : len(sums)]
        excess, spread = sums - columns.T @ (plain * values), p * (1 - p)
        noise = columns.T * (values**2 * (spread + blur)) @ columns
        low, high, gap = pooled, pooled, np.zeros(len(sums))
        for _ in range(6):
            mixture = low + p * (high - low)
            expected = factor * (spread * (high - low) + (p - plain) * (mixture - centre))
            jacobian = columns.T * (factor * spread * low * high / mixture) @ columns
            statistic = excess - columns.T @ expected + jacobian @ gap
            gap = posterior_mean(statistic, jacobian, noise, prior)
            ratio = np.exp(columns @ gap)
            low = exposure * base(exposure * (1 + p * (ratio - 1)))
            high = low * ratio
        return low, high

    # Rule CR-1, the first exchange: the rows, and one score.
    rows, level = ttp(importance[:, None] * z), ttp((claims - pooled)[:, None])
    plain = p = propensity(z, rows)
    low, high = means(level, np.ones(len(x)), pooled, p, p)

    # The second: the scores, from the centre at which an error of p does not move them.
    worth = p * (1 - p) / (p * (1 - p) + blur)
    factor, centre = worth + 0.1 * worth.mean(), high - p * (high - low)
    scores = ttp((factor * (claims - centre))[:, None] * z)
    low, high = means(scores, factor, centre, p, p)

    if targeted:  # the third, by rule CR-7: what multiplies an error of p in each equation
        functions = np.array([high - low, factor * (high - p * (high - low) - centre)]) / importance
        functions -= np.average(functions, axis=1, weights=importance)[:, None]
        root = np.linalg.cholesky(functions * importance @ functions.T / len(x))
        further = np.hstack([z * each[:, None] for each in np.linalg.solve(root, functions)])
        p = propensity(np.hstack([z, further]), np.append(rows, ttp(importance[:, None] * further)))
        low, high = means(scores, factor, centre, plain, p)
    return (low + weight.mean() * (high - low)) / pooled - 1


def example(seed: int, rows: int = 12_000) -> tuple[np.ndarray, ...]:
    """Return ages, regions, claims and reports at π = 0.95.

    The groups' mix depends on age and region together, and their gap on age.
    """
    random = np.random.default_rng(seed)
    age, region = random.integers(3, size=(2, rows))
    odds = 0.8 * (region - 1) + 1.2 * (age - 1) * (region - 1) ** 2 - 0.8 * (age - 1)
    group = odds + random.logistic(size=rows) > 0
    low, high = 3 * np.exp(0.2 * region), 3 * np.exp(0.2 * region + 0.9 - 0.6 * age)
    expected = np.where(group, high, low)
    reported = group ^ (random.random(rows) > 0.95)
    return age, region, random.poisson(expected), 1 * reported


if __name__ == "__main__":
    age, region, claims, reported = example(0)
    terms = [np.eye(3)[age], np.eye(3)[region]]
    for targeted in (False, True):
        found = correction(terms, claims, np.ones(len(age)), reported, 0.95, targeted=targeted)
        print(f"targeted: {targeted}; the correction's size is {np.sqrt(np.mean(found**2)):.1%}")
