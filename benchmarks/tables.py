"""Time `read_table` beside `pandas.read_csv`, which is told the layout and checks nothing."""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from securefair import read_table


def make_table(rows: int) -> pd.DataFrame:
    """Return 20 columns: an identifier, 7 amounts, 6 counts and 6 factors."""
    rng = np.random.default_rng(0)
    columns = {"id": [f"P{at:09}" for at in range(rows)]}
    columns |= {f"amount{at}": rng.gamma(2, 500, rows).round(2) for at in range(7)}
    columns |= {f"count{at}": rng.integers(0, 90, rows) for at in range(6)}
    columns |= {f"factor{at}": rng.choice(["north", "south", "east"], rows) for at in range(6)}
    return pd.DataFrame(columns)


def cpu_seconds(read: Callable[[], pd.DataFrame], total: float) -> float:
    start = time.process_time()
    frame = read()
    seconds = time.process_time() - start
    np.testing.assert_allclose(frame["amount0"].sum(), total)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--quick", action="store_true", help="use 5,000 rows")
    flags = parser.parse_args()
    table = make_table(5000 if flags.quick else flags.rows)
    total = table["amount0"].sum()
    print(f"{len(table):,} rows of {table.shape[1]} columns, in CPU seconds")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for layout in ({"sep": ",", "decimal": "."}, {"sep": ";", "decimal": ","}):
            table.to_csv(path, index=False, **layout)
            ours = cpu_seconds(functools.partial(read_table, path), total)
            baseline = cpu_seconds(functools.partial(pd.read_csv, path, **layout), total)
            print(
                f"{layout}: read_table {ours:.2f}, pandas {baseline:.2f}, "
                f"ratio {ours / baseline:.2f}"
            )


if __name__ == "__main__":
    main()
