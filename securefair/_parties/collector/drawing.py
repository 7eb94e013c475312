"""`securefair randomize`: from a table of true groups to a sealed label set, or a plain table."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike
from securefair._parties import results
from securefair._parties.collector.sealing import Survey, Terms, write_label_set
from securefair._parties.home import HomeFolder, Passphrase
from securefair._parties.labels import NO_PRIVACY, NoisyLabels, persons, randomize
from securefair._parties.results import PartyResult
from securefair._tables.columns.identifiers import former_spelling, identifiers
from securefair._tables.columns.levels import level_key
from securefair._tables.columns.values import complete_rows
from securefair._tables.files.writing import write_table


def seal_labels(
    table: pd.DataFrame,
    *,
    id: str,
    sensitive: str,
    groups: Iterable[object],
    labels: str,
    out: PathLike,
    home: PathLike | None = None,
    keep_probability: float | None = None,
    epsilon: float | None = None,
    answer_epsilon: float | None = None,
    answer_delta: float | None = None,
    insurer: str | None = None,
    ttp: str | None = None,
    attribute: str | None = None,
    insurer_was: str | None = None,
    new_insurer: bool = False,
    missing: str = "error",
    passphrase: Passphrase = None,
) -> PartyResult:
    """Randomize each person's group once, and write the label set `labels` for the TTP to `out`.

    This is `securefair randomize --home`, and returns what that prints with `--json`. `id` and
    `sensitive` name columns of `table`. `answer_epsilon` and `answer_delta` are the whole budget:
    all that the insurer may ever learn from these answers. Later sets keep it without being told.
    docs/collector.md explains the other arguments.
    """
    place = HomeFolder(home, role="collector")
    terms = Terms(
        place.choose("insurer", insurer, setting("insurer")),
        place.choose("ttp", ttp, setting("ttp")),
        answer_epsilon,
        answer_delta,
        insurer_was,
        new_insurer,
    )
    identity = place.unlock(passphrase)
    ids, column, listed = _complete(table, id, sensitive, groups, missing)
    truth = NoisyLabels(column, groups=listed, keep_probability=keep_probability, epsilon=epsilon)
    if truth.keep_probability == 1:
        warn(NO_PRIVACY)
    codes = truth.reported.cat.codes.to_numpy(int)
    first, former = persons(ids, codes, "true")[1], former_spelling(ids)
    survey = Survey(
        attribute=str(sensitive) if attribute is None else attribute,
        attribute_stated=attribute is not None,
        groups=truth.groups,
        keep_probability=truth.keep_probability,
        people=[ids[row] for row in first],
        former=[former[row] for row in first] if former else None,
        true_groups=codes[first],
        name_key=level_key,
    )
    reused, budget = write_label_set(
        survey, out, home=place, identity=identity, name=labels, terms=terms
    )
    facts = _facts(ids, truth, out) | {
        "sealed": True,
        "labels": labels,
        "insurer": terms.insurer.name,
        "ttp": terms.ttp.name,
        "reused": reused,
        "drawn": len(first) - reused,
        "answer_epsilon": budget and budget.epsilon,
        "answer_delta": budget and budget.delta,
    }
    return results.randomized(facts)


def randomize_table(
    table: pd.DataFrame,
    *,
    id: str,
    sensitive: str,
    groups: Iterable[object],
    out: PathLike,
    keep_probability: float | None = None,
    epsilon: float | None = None,
    missing: str = "error",
) -> PartyResult:
    """Randomize each person's group once, and write identifiers and reported groups to `out`.

    This is `securefair randomize` without `--home`. `randomize` does the same in memory.
    """
    ids, column, listed = _complete(table, id, sensitive, groups, missing)
    named = pd.Series(list(ids), index=column.index, name=id)
    labels = randomize(
        column, groups=listed, keep_probability=keep_probability, epsilon=epsilon, ids=named
    )
    write_table(pd.concat([named, labels.reported.astype(str)], axis=1), str(out))
    warn(
        f"Without {setting('home')}, nothing remembers these answers. Keep this table and reuse "
        "it: randomizing the same people again spends ε again."
    )
    return results.randomized(_facts(ids, labels, out) | {"sealed": False})


def _complete(
    table: pd.DataFrame, id: str, sensitive: str, groups: Iterable[object], missing: str
) -> tuple[list[str], pd.Series, Iterable[object]]:
    """Return the identifier and the true group of each row that has both, and the groups."""
    if id == sensitive:
        raise InputError(
            f"{setting('id')} and {setting('sensitive')} name the same column. "
            f"Name the identifier in {setting('id')}."
        )
    columns, groups = [id, sensitive], groups if isinstance(groups, str) else list(groups)
    table = table[complete_rows(table, columns, missing, not_factors=columns, groups=groups)]
    return identifiers(table[id]), table[sensitive], groups


def _facts(ids: list[str], labels: NoisyLabels, out: PathLike) -> dict[str, Any]:
    return {
        "rows": len(ids),
        "people": len(set(ids)),
        "groups": labels.groups,
        "keep_probability": labels.keep_probability,
        "epsilon": labels.epsilon,
        "out": str(out),
    }
