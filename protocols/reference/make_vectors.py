"""Print vectors/fitting.json from the references: python protocols/reference/make_vectors.py"""

import json

import numpy as np
import one_shot
import private_answers
import randomized_response
import rounds

ROWS, KEEP, MU, PORTION = 24, 0.9, 2.0, 0.5

design = np.column_stack([np.ones(ROWS), np.arange(ROWS) % 7, np.arange(ROWS) % 5 == 0])
response = np.arange(ROWS) ** 2 % 11 - 5.0
penalty = np.diag([0.5, 1.0, 0.25])
reported = np.arange(ROWS) % 2
lopsided = np.where(design[:, 2] == 1, 0, reported)  # a level in which no row reports group 1
weights = randomized_response.weights(reported, KEEP, 2)
values = np.stack([response, 1 - 2 * response])[:, :, None]
three, opening_draws = np.arange(ROWS) % 3, np.array([0.5, -1.25, 0.25])
short = np.column_stack([response, design[:, 1]])[None] / 8


def one_shot_case(name: str, reported: np.ndarray, penalty: np.ndarray) -> dict[str, object]:
    with np.errstate(all="ignore"):  # a loss with no minimum overflows
        fits = one_shot.fit(
            design, response, penalty, randomized_response.weights(reported, KEEP, 2)
        )
    refused = any(fit is None for fit in fits)
    outcome = {"refused_by": "OS-9"} if refused else {"coefficients": np.array(fits)}
    return {"name": name, "reported": reported, "penalty": penalty, **outcome}


def private_case(vectors: np.ndarray) -> dict[str, object]:
    draws, size = np.cos(np.arange(6.0) ** 2).reshape(3, 2), private_answers.deviation(MU, PORTION)
    sums = private_answers.total(three, vectors, KEEP, draws, size)
    return {"vectors": vectors, "draws": draws, "sums": sums}


def verifier_case(
    name: str, vector: list[float], secret: int = 1, key_error: int = 3, unused: int = 0
) -> dict[str, object]:
    """One person's vector, in units of the scale. The key's and the error's entries are alike."""
    block = np.array([[[*np.multiply(vector, 1e9), unused]]])
    shape = {"people": 1, "columns": len(vector), "scale": 1e9}
    rule = private_answers.refusal(np.array([secret]), np.array([key_error]), block, shape)
    case = {"vector": vector, "secret": secret, "key_error": key_error, "unused": unused}
    return {"name": name, **case, "refused_by": rule}


vectors = {
    "randomized_response": [
        {
            "epsilon": epsilon,
            "groups": groups,
            "keep_probability": (keep := randomized_response.keep_probability(epsilon, groups)),
            "weights_of_group_0": randomized_response.weights(np.array([0]), keep, groups)[0],
        }
        for epsilon, groups in ((0.5, 2), (2.0, 2), (1.5, 4))
    ],
    "refused_noise": [
        {"keep_probability": 0.5, "epsilon": None, "groups": 2},
        {"keep_probability": 1.01, "epsilon": None, "groups": 3},
        {"keep_probability": None, "epsilon": 0, "groups": 2},
        {"keep_probability": 0.8, "epsilon": 1, "groups": 2},
    ],
    "problem": {"keep_probability": KEEP, "design": design, "response": response},
    "one_shot": [
        one_shot_case("converges", reported, penalty),
        one_shot_case("no minimum", lopsided, 0 * penalty),
    ],
    "rounds": {
        "reported": reported,
        "values": values,
        "total": rounds.total(weights, values),
        "product": rounds.product(weights, values, design),
        "gram": rounds.gram(weights, values, design),
    },
    "private_answers": {
        "reported": three,
        "keep_probability": KEEP,
        "mu": MU,
        "portion": PORTION,
        "opening_draws": opening_draws,
        "shares": private_answers.shares(three, KEEP, MU, opening_draws),
        "shared": private_case(short),
        "own": private_case(np.concatenate([short, -short, short / 2])),
        "too_long": {"vectors": 2 * short, "refused_by": "PA-1"},
    },
    "verifier": [
        verifier_case("length 1", [0.6, -0.8]),
        verifier_case("0.1% too long", [0.6006, -0.8008]),
        verifier_case("a value that is no person's", [0.0, 0.0], unused=10**7),
        verifier_case("a key that is not ternary", [0.0, 0.0], secret=2),
        verifier_case("a key of zeros", [0.0, 0.0], secret=0),
        verifier_case("a public key with a large error", [0.0, 0.0], key_error=5),
    ],
}
lines = (f'"{key}": {json.dumps(item, default=np.ndarray.tolist)}' for key, item in vectors.items())
print("{\n" + ",\n".join(lines) + "\n}")
