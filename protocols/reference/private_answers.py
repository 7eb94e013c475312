"""Totals and private answers in plain NumPy, as totals.md and private-answers.md state them.

`draws` are standard normal numbers. A real TTP takes them from an exact sampler, with no seed.
"""

import numpy as np

OPENING_PORTION, CIPHER_SHARE = 0.01, 0.01


def deviation(mu: float, portion: float) -> float:
    """Rule PA-2: the noise on a sum over those who reported a group."""
    return (1 + CIPHER_SHARE) * np.sqrt(2) / (mu * np.sqrt(portion))


def by_reported_group(reported: np.ndarray, vectors: np.ndarray, groups: int) -> np.ndarray:
    """Rule TO-4, at the TTP. `vectors` is [1 or group, person, j]."""
    return np.array([vectors[k % len(vectors), reported == k].sum(axis=0) for k in range(groups)])


def total(
    reported: np.ndarray, vectors: np.ndarray, keep: float, draws: np.ndarray, size: float
) -> np.ndarray:
    """Return [group, j] weighted sums with noise of this `size`, which is 0 for exact answers."""
    if size and np.linalg.norm(vectors, axis=2).max() > 1 + 1e-9:  # rule PA-1, at the insurer
        raise ValueError("a person's vector is longer than 1")
    groups = len(draws)
    noise = size * (draws - draws.mean(axis=0) if len(vectors) == 1 else draws)  # rule PA-3
    sums = by_reported_group(reported, vectors, groups) + noise
    own, other = np.array([keep + groups - 2, keep - 1]) / (groups * keep - 1)  # rule TO-7
    return other * vectors.sum(axis=1) + (own - other) * sums


def shares(reported: np.ndarray, keep: float, mu: float, draws: np.ndarray) -> np.ndarray:
    """The opening: the total of a 1 for each person, over their number."""
    ones, size = np.ones((1, len(reported), 1)), deviation(mu, OPENING_PORTION)
    return total(reported, ones, keep, draws[:, None], size)[:, 0] / len(reported)


def noisy_problem(
    gram: np.ndarray, target: np.ndarray, gram_size: float, target_size: float, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rule PA-4, for one group. `draws` is [column, column + 1]. The descent starts from these."""
    square = draws[:, :-1]
    return gram + gram_size * (square + square.T) / 2, target + target_size * draws[:, -1]


def decrypt(first: np.ndarray, random: np.ndarray, secret: np.ndarray, prime: int) -> np.ndarray:
    """Return first + random × secret modulo X^N + 1 and the prime, between ± prime / 2."""
    product = np.convolve(random.astype(object), secret.astype(object)) % prime
    low, high = np.split(np.pad(product.astype(np.int64), (0, 2 * len(first) - len(product))), 2)
    return ((first + low - high + prime // 2) % prime - prime // 2).astype(float)


def refusal(
    secret: np.ndarray, key_error: np.ndarray, block: np.ndarray, shape: dict[str, float]
) -> str | None:
    """Return the rule by which a verifier refuses one block, or None.

    `key_error` is what the public key decrypts to, and `block` is the decrypted [vector, strip,
    coefficient]. `shape` has the block's `people`, a strip's `columns`, and the `scale`.
    """
    people, columns, scale = shape["people"], shape["columns"], shape["scale"]
    if not np.isin(secret, [-1, 0, 1]).all() or np.mean(secret != 0) < 0.5:
        return "PA-8"
    if np.sqrt(np.mean(key_error**2)) > 4:
        return "PA-9"
    if (np.abs(block[:, :, people * columns :]) > 32 + 1e-8 * scale).any():
        return "PA-10"
    for person in range(people):
        for vector in block[:, :, person * columns : (person + 1) * columns]:
            if np.linalg.norm(vector) > (1 + 1e-8) * scale + 32 * np.sqrt(vector.size):
                return "PA-10"
    return None


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=50_000)
    answers = group ^ (rng.random(50_000) > 0.95)
    claimed = 1.0 * (rng.random(50_000) < 0.1 + 0.05 * group)
    mu = 0.2367  # ε = 1 at δ = 1e-6
    found = total(
        answers, claimed[None, :, None], 0.95, rng.normal(size=(2, 1)), deviation(mu, 0.99)
    )
    people = 50_000 * shares(answers, 0.95, mu, rng.normal(size=2))
    print("truth: 0.1 and 0.15; found:", *found[:, 0] / people)
