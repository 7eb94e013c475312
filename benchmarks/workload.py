"""The problem that the encrypted benchmarks share, and its exact solution.

It uses nothing from securefair, so the solution is an independent check. `columns` counts the
intercept: 8 columns are the intercept and the features x1 to x7.

    python benchmarks/workload.py --rows 5000 --columns 8 --out workload.csv
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]

KEEP_PROBABILITY = 0.8


def make_workload(rows: int, columns: int, groups: int = 2, *, seed: int = 0) -> pd.DataFrame:
    """Return features x1, x2, ..., the response `y`, and `reported`, a group from 0 up.

    x1 is an age and the other features are flags. x2 is a proxy for the true group.
    """
    if columns < 2 or groups < 2 or rows < columns:
        raise ValueError(
            f"There is no workload of {rows} rows, {columns} columns and {groups} groups. "
            "Ask for at least 2 columns, 2 groups, and as many rows as columns."
        )
    rng = np.random.default_rng(seed)
    age = rng.integers(18, 81, rows)
    flags = (rng.random((max(columns - 2, 1), rows)) < 0.3).astype(np.int64)
    proxy = flags[0]
    # With two groups, the second holds 80% of the rows that have the proxy and 30% of the rest.
    with_proxy, without = (
        rng.choice(groups, rows, p=odds / odds.sum())
        for odds in (np.linspace(2, 8, groups), np.linspace(7, 3, groups))
    )
    group = np.where(proxy, with_proxy, without)
    other = (group + rng.integers(1, groups, rows)) % groups
    features = [age, *flags][: columns - 1]
    return pd.DataFrame({f"x{j}": values for j, values in enumerate(features, 1)}).assign(
        y=100 + 4 * age + 100 * proxy + 120 * group / (groups - 1) + rng.normal(0, 40, rows),
        reported=np.where(rng.random(rows) < KEEP_PROBABILITY, group, other),
    )


def design_matrix(frame: pd.DataFrame) -> Floats:
    """Return the intercept and then the features."""
    features = frame.drop(columns=["y", "reported"]).to_numpy(dtype=float)
    return np.column_stack([np.ones(len(frame)), features])


def correction_weights(frame: pd.DataFrame, groups: int = 2) -> Floats:
    """Return each row's weight in each group, by inverting P(reported group | group)."""
    transition = np.full((groups, groups), (1 - KEEP_PROBABILITY) / (groups - 1))
    np.fill_diagonal(transition, KEEP_PROBABILITY)
    return np.linalg.inv(transition)[frame["reported"].to_numpy()]


def exact_solution(frame: pd.DataFrame, groups: int = 2) -> Floats:
    """Return the weighted least-squares coefficients without shrinkage, one row a group."""
    design, response = design_matrix(frame), frame["y"].to_numpy()
    weighted = (design.T * weights for weights in correction_weights(frame, groups).T)
    return np.array([np.linalg.solve(each @ design, each @ response) for each in weighted])


def relative_error(coefficients: Floats, exact: Floats) -> float:
    """Return ‖coefficients − exact‖ / ‖exact‖ for the group where it is largest."""
    distance = np.linalg.norm(coefficients - exact, axis=-1)
    return float(np.max(distance / np.linalg.norm(exact, axis=-1)))


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the workload's exact coefficients.")
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--columns", type=int, default=8, help="with the intercept")
    parser.add_argument("--groups", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="500 rows and 3 columns")
    parser.add_argument("--out", type=Path, help="also write the rows to this CSV file")
    parser.add_argument("--json", action="store_true", help="at full precision")
    options = parser.parse_args()
    rows, columns = (500, 3) if options.quick else (options.rows, options.columns)
    try:
        frame = make_workload(rows, columns, options.groups)
        exact = exact_solution(frame, options.groups)
        if options.out:
            frame.to_csv(options.out, index=False)
    except (ValueError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None
    table = pd.DataFrame(exact, columns=["intercept", *frame.columns[:-2]])
    print(json.dumps(exact.tolist()) if options.json else table.rename_axis("group").to_string())


if __name__ == "__main__":
    main()
