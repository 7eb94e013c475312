"""The motor books of the benchmarks: id, claims, exposure, sex, and then the features.

The real ones are the pricing games of 2015 and 2017, from the R package CASdatasets.
"""

from pathlib import Path

import numpy as np
import pandas as pd

ROLES = ["id", "claims", "exposure", "sex"]
FILES = {"pg15": ["pg15training.csv.gz"], "pg17": ["pg17policies.csv.gz", "pg17claims.csv.gz"]}


def pg15(folder: Path) -> pd.DataFrame:
    """28 columns. The file's first 21 rows repeat later ones."""
    rows = pd.read_csv(folder / FILES["pg15"][0])[21:]
    roles = dict(zip(ROLES, ("PolNum", "Numtppd", "Exppdays", "Gender"), strict=True))
    features = "Type Category Occupation Age Group1 Bonus Poldur Value Adind Group2 Density"
    return rows[[*roles.values(), *features.split()]].set_axis([*roles, *features.split()], axis=1)


def pg17(folder: Path) -> pd.DataFrame:
    """With the car's make and the department, which have about a hundred levels each."""
    rows, claims = (pd.read_csv(folder / name, low_memory=False) for name in FILES["pg17"])
    counts = claims.groupby(["id_client", "id_vehicle"]).size().rename("claims")
    rows = rows.join(counts, on=["id_client", "id_vehicle"]).dropna(subset="vh_age")
    rows = rows.assign(id=rows["id_policy"], sex=rows["drv_sex1"], exposure=1.0)
    rows = rows.assign(department="D" + rows["pol_insee_code"].astype(str).str[:2])
    features = "pol_bonus pol_coverage pol_usage drv_age1 vh_age vh_fuel vh_din vh_make department"
    return rows.fillna({"claims": 0})[[*ROLES, *features.split()]]


def simulated(rows: int, levels: int) -> pd.DataFrame:
    """Shaped like `pg15`: 18 columns, and one more for each level of the region."""
    rng = np.random.default_rng(0)
    sizes = {"body": 6, "size": 3, "job": 5, "cover": 2, "region": levels}
    codes = {name: rng.integers(size, size=rows, dtype=np.int16) for name, size in sizes.items()}
    numbers = {f"x{j}": rng.integers(100, size=rows, dtype=np.int16) for j in range(6)}
    male = rng.random(rows) < 0.4 + 0.1 * codes["size"]
    exposure = rng.integers(91, 366, rows) / 365
    rate = np.exp(-2 + 0.3 * male + 0.1 * codes["job"] - 0.01 * numbers["x0"])
    factors = {
        name: pd.Categorical.from_codes(codes[name], [f"{name}{i}" for i in range(size)])
        for name, size in sizes.items()
    }
    sex = pd.Categorical.from_codes(1 * male, ["F", "M"])
    roles = np.arange(rows), rng.poisson(rate * exposure), exposure.round(4), sex
    return pd.DataFrame(dict(zip(ROLES, roles, strict=True)) | factors | numbers)
