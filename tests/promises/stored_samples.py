"""Unpack what commit 7eed93e stored, and compare with what it printed."""

import json
import math
import shutil
import tarfile
from fnmatch import fnmatchcase
from pathlib import Path

STORED = Path(__file__).parents[1] / "stored"

# Results that were changed on purpose: a pattern for the name that a failure prints, and why. As in
#     "price-balance/prices.csv/price/*": "The balance left out ...",
CORRECTED = {
    "price-balance-intervals/prices.csv/change*": "Balancing scaled the relative changes.",
    **{
        f"price-capped-intervals/prices.csv/{column}/*": "A capped price had an uncapped interval."
        for column in ("lower", "upper", "unshrunk")
    },
    "*/correction/error": "The prior set it where claims were few.",
    **{
        f"{name}/{field}": "The error of P(group | x) did not reach the gap's."
        for name in ("fit-linear", "fit-ttp", "waiting-[elp]*")
        for field in ("intervals/*/[ls][ot]*", "intervals/*/upper", "claims_ratios/*error")
    },
    "fit-pooled/intervals": "A pooled fit had no standard errors.",
    **{
        f"{name}/traffic/{count}": "A third exchange targets P(group | x)."
        for name in ("simulate", "simulate-private", "demo")
        for count in ("exchanges", "numbers_released")
    },
    **dict.fromkeys(
        ("plan/private_forecasts/*/price_error*", "plan/recommended/*"),
        "The targeted sums take a part of the budget.",
    ),
    "plan/encrypted_fit/cpu_seconds": "They also take time.",
    **{
        f"{name}/{field}": why
        for name in ("assess", "waiting-assess")
        for field, why in {
            "finding": "The like-for-like gap leads it.",
            "by_group/*/*loss_ratio_[lu]*": "Its interval took every group's scatter as alike.",
            "by_group/*/actual_to_expected_*": "Its interval took every group's scatter as alike.",
        }.items()
    },
    **dict.fromkeys(
        (
            *("anonymize/singling_out*", "anonymize/linkability/*", "anonymize/inference/*"),
            *("anonymize/verdict", "*tables/severity/l_diversity", "*tables/severity/rows_equal*"),
            *("compare/disclosure/singling_out*", "compare/disclosure/linkability/*"),
            *("compare/disclosure/inference/*", "compare/disclosure/verdict", "compare/*bias"),
            *("compare/*_deviation", "compare/*within_*_percent", "compare/*drivers/*"),
        ),
        "A release draws its rows and its controls in another way.",
    ),
    "*tables/frequency/rows_equal*": "The rows depend on how the processor's sort orders ties.",
    "assess/proxy_effect/*": "The fit's estimator measures it.",
    "*assess/proxies/*/[lu]*": "Their errors are now computed, and were simulated.",
    "waiting-assess/proxy_effect": "Its estimator missed a gap that varies. A warning says so.",
}

# These must be there, with any value: they are wording, or bound to a run or a machine.
UNCOMPARED = (
    "*/warnings",
    "*bytes*",
    "*/plaintext_difference",
    "*/price_difference",
    "*/certificates",
)


def record(folder, name):
    return json.loads((STORED / folder / f"{name}.json").read_text(encoding="utf-8"))


def unpack(job, step, target):
    """Fill `target` with the stored files, and with the parties as they were at a job's step."""
    shutil.copytree(STORED / "files-v2", target, dirs_exist_ok=True)
    with tarfile.open(STORED / "waiting-v2" / f"{job}.tar.xz") as archive:
        for member in archive:
            folder, _, name = member.name.partition("/")
            if folder == str(step) and name:
                archive.extract(member.replace(name=name, deep=False), target, filter="data")
    for keys in target.glob("*/keys.json"):
        keys.parent.chmod(0o700)


def matches(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def differences(stored, found, name, *, tolerance, skip=()):
    """Yield a line for each stored value that is gone or changed. New keys are allowed."""
    if matches(name, (*CORRECTED, *UNCOMPARED, *skip)):
        return
    if isinstance(stored, list) and isinstance(found, list) and len(stored) == len(found):
        stored, found = dict(enumerate(stored)), dict(enumerate(found))
    if isinstance(stored, dict) and isinstance(found, dict):
        for key, value in stored.items():
            inner = f"{name}/{key}"
            if key in found:
                yield from differences(value, found[key], inner, tolerance=tolerance, skip=skip)
            elif not matches(inner, CORRECTED):
                yield f"{inner} is gone"
    elif not same(stored, found, tolerance):
        yield f"{name} was {stored!r}, and is {found!r}"


def same(stored, found, tolerance):
    if isinstance(stored, float) and type(found) in (int, float):
        return math.isclose(stored, found, rel_tol=tolerance, abs_tol=tolerance / 100)
    if isinstance(stored, str) and " " in stored and stored.endswith("."):  # a sentence
        return isinstance(found, str)
    return stored == found and isinstance(stored, bool) == isinstance(found, bool)
