"""From a table of true groups to a sealed label set, with the budget that it gets."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from securefair._base.arrays import Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike, atomic_writer, check_writable
from securefair._base.progress import warn_and_ask
from securefair._base.text import epsilon_text
from securefair._parties.collector.answers import answers_lock, hashing_key, settle_answers
from securefair._parties.home import Home, count_entries
from securefair._parties.labels import NoisyLabels, randomize
from securefair._parties.messages.budget import Account, Budget
from securefair._parties.messages.identity import Card, Identity, check_name, digest
from securefair._parties.messages.sealing import (
    PSEUDONYM_BYTES,
    LabelSet,
    pseudonyms,
    seal_label_set,
)
from securefair._parties.messages.transcript import Ledger, Message
from securefair._tables.columns.identifiers import former_spelling, identifiers
from securefair._tables.columns.values import complete_rows
from securefair.core._gaussian import DELTA, mu_for

# Which budget a label set gets. The collector's transcript remembers each one that it signed.


@dataclass(frozen=True)
class Terms:
    """Whom a label set is for, and what the collector says of its budget."""

    insurer: Card
    ttp: Card
    epsilon: float | None = None
    delta: float | None = None
    insurer_was: str | None = None  # the name or fingerprint of the same insurer's earlier card
    new_insurer: bool = False

    def __post_init__(self) -> None:
        if self.epsilon is not None:
            mu_for(self.epsilon, DELTA if self.delta is None else self.delta)
        elif self.delta is not None:
            raise InputError(
                f"{setting('answer_delta')} is half of a budget. Add {setting('answer_epsilon')}."
            )
        if self.new_insurer and self.insurer_was is not None:
            raise InputError(
                f"Give {setting('insurer_was')} or {setting('new_insurer')}, not both."
            )


def budget_for(home: Home, terms: Terms, answers: str, kept: LabelSet) -> Budget | None:
    """Return the budget of a set that is drawn from the kept answers called `answers`."""
    ledger = home.ledger()
    others = [a for a in ledger.accounts.values() if a.budget and a.budget.answers == answers]
    own = _own_account(home, ledger, terms, others)
    if own is not None:
        return _continued(ledger, terms, own)
    promised = others[-1].budget if others else kept.budget
    if terms.epsilon is not None:
        size = (float(terms.epsilon), DELTA if terms.delta is None else float(terms.delta))
    elif promised is not None:  # people were promised a limit, so no set goes without (rule B-2)
        size = (promised.epsilon, promised.delta)
    else:
        warn(
            "This label set has no budget, so its answers are exact: from one fit, the insurer "
            "can work out most reported groups, and people have the local ε alone. Give "
            f"{setting('answer_epsilon')} for private answers."
        )
        return None
    if others:
        warn(
            f"{terms.insurer.name} gets a budget of its own, of ε = {epsilon_text(size[0])}. These "
            f"answers have one for {_names(ledger, others)} too, and if they are one insurer, or "
            "share what they learn, the budgets add up."
        )
    _warn_of_exact_sets(ledger, terms, kept)
    return Budget(answers, digest("budget", answers, terms.insurer.fingerprint)[:32], *size)


def _own_account(home: Home, ledger: Ledger, terms: Terms, others: list[Account]) -> Account | None:
    """Return the insurer's account under any keys that it has had (rule B-1)."""
    for cards in (ledger.lineage(terms.insurer), ledger.aliases(terms.insurer)):
        if found := [account for account in others if set(account.insurers) & set(cards)]:
            return found[0]
    if terms.insurer_was is not None:
        was = terms.insurer_was
        found = [
            account
            for account in others
            if any(
                _name(ledger, key) == was or (len(was) >= 8 and key.startswith(was))
                for key in account.insurers
            )
        ]
        if len(found) != 1:
            raise InputError(
                f"These answers have no one budget for {was!r}. Give {setting('insurer_was')} as "
                f"one of: {_names(ledger, others) or 'nobody'}."
            )
        return found[0]
    gone = [account for account in others if not any(map(home.lists, account.insurers))]
    if terms.new_insurer or not gone:
        return None
    if len(gone) > 1:
        raise InputError(
            f"These answers have budgets for {_names(ledger, gone)}, who are no longer trusted. If "
            f"{terms.insurer.name} is one of them, name it with {setting('insurer_was')}. If not, "
            f"say so with {setting('new_insurer', True)}."
        )
    warn_and_ask(
        f"{terms.insurer.name} is taken for {_names(ledger, gone)} under new keys, and goes on "
        f"with its budget for good. Another insurer needs {setting('new_insurer', True)}.",
        "Is it the same insurer?",
    )
    return gone[0]


def _continued(ledger: Ledger, terms: Terms, account: Account) -> Budget:
    """Return the budget that is in force, or its next revision (rules B-3 and B-8)."""
    old = new = account.budget
    assert old is not None and new is not None
    if terms.epsilon is not None:
        delta = old.delta if terms.delta is None else float(terms.delta)
        new = msgspec.structs.replace(old, epsilon=float(terms.epsilon), delta=delta)
    if account.ttp not in ledger.lineage(terms.ttp):
        if new.mu**2 <= account.granted:
            largest = "the largest so far" if account.granted > old.mu**2 else f"{old.epsilon:g}"
            raise InputError(
                f"The budget of these answers is kept by another TTP's keys, those of "
                f"{_name(ledger, account.ttp)}, and {terms.ttp.name} cannot know what was spent. "
                "If it is the same TTP, it must make its new home with `securefair replace-keys`. "
                "Otherwise the whole budget counts as spent: to add to it, give "
                f"{setting('answer_epsilon')} a new total above {largest}."
            )
        new = msgspec.structs.replace(new, elsewhere=account.granted)
    if new == old:
        return old
    change = f"from {_size(old)} to {_size(new)} in all, for {terms.insurer.name}"
    if new.mu > old.mu and not math.isclose(new.mu, old.mu):
        warn_and_ask(
            f"This raises the budget of these answers {change}. The people surveyed then have "
            "the weaker promise.",
            "Raise it?",
        )
    else:
        warn(f"This changes the budget of these answers {change}, once the TTP has imported it.")
    return msgspec.structs.replace(new, revision=old.revision + 1)


def _warn_of_exact_sets(ledger: Ledger, terms: Terms, kept: LabelSet) -> None:
    same = ledger.aliases(terms.insurer)
    names = {
        header.name: None
        for header in ledger.exact
        if header.insurer in same
        and len(header.groups) == len(kept.groups)
        and math.isclose(header.keep_probability, kept.keep_probability)
    }
    if names:
        warn(
            f"Earlier label sets for {terms.insurer.name} had no budget: {', '.join(names)}. If "
            "they hold these answers, the budget does not cover what they gave away. Have the "
            "TTP replace or delete them."
        )


def _size(budget: Budget) -> str:
    return f"(ε = {epsilon_text(budget.epsilon)}, δ = {budget.delta:g})"


def _name(ledger: Ledger, fingerprint: str | None) -> str:
    card = ledger.cards.get(fingerprint or "")
    return card.name if card else str(fingerprint)[:16]


def _names(ledger: Ledger, accounts: list[Account]) -> str:
    return ", ".join(_name(ledger, account.insurers[-1]) for account in accounts)


# From a table of true groups to reported ones: a plain table, or a sealed label set.

_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Draw:
    """A reported group for each row. The rows of one person agree."""

    ids: pd.Series
    labels: NoisyLabels
    true_groups: pd.Series = field(repr=False)
    former: list[str] | None = field(repr=False)  # the identifiers as kept answers may spell them

    @property
    def people(self) -> int:
        """The number of distinct identifiers."""
        return int(self.ids.nunique())

    def facts(self) -> dict[str, Any]:
        """Return the counts and the noise."""
        labels = self.labels
        counts = {"rows": len(labels), "people": self.people, "groups": labels.groups}
        return counts | {"keep_probability": labels.keep_probability, "epsilon": labels.epsilon}

    def table(self) -> pd.DataFrame:
        """Return the identifier and the reported group of each row, under the input's names."""
        return pd.concat([self.ids, self.labels.reported.astype(str)], axis=1)


def draw(
    frame: pd.DataFrame,
    *,
    id_column: str,
    sensitive: str,
    groups: Iterable[object],
    keep_probability: float | None,
    epsilon: float | None,
    missing: str,
) -> Draw:
    """Randomize each person in the table once."""
    if id_column == sensitive:
        raise InputError(
            f"{setting('id')} and {setting('sensitive')} name the same column. "
            f"Name the identifier in {setting('id')}."
        )
    columns, groups = [id_column, sensitive], groups if isinstance(groups, str) else list(groups)
    frame = frame[complete_rows(frame, columns, missing, not_factors=columns, groups=groups)]
    spelled = identifiers(frame[id_column])
    ids = pd.Series(list(spelled), index=frame.index, name=id_column)
    labels = randomize(
        frame[sensitive], groups=groups, keep_probability=keep_probability, epsilon=epsilon, ids=ids
    )
    return Draw(ids, labels, frame[sensitive], former_spelling(spelled))


def write_label_set(
    fresh: Draw,
    out: PathLike,
    *,
    home: Home,
    identity: Identity,
    name: str,
    attribute: str | None,
    terms: Terms,
) -> tuple[int, Budget | None]:
    """Seal a label set for the TTP. Return how many keep an earlier answer, and the budget."""
    check_name(name, "the name of a label set")
    for group in fresh.labels.groups:
        check_name(group, "the name of a group")
    check_writable(out)
    first = ~fresh.ids.duplicated().to_numpy()
    people, reported = fresh.ids[first].tolist(), fresh.labels.reported
    topic = str(reported.name) if attribute is None else attribute
    check_name(topic, f"the name of an attribute ({setting('attribute')})")
    noise = (fresh.labels.groups, fresh.labels.keep_probability)
    drawn = reported.cat.codes.to_numpy(np.uint8)[first].tobytes()
    truth = NoisyLabels(fresh.true_groups, groups=noise[0], keep_probability=noise[1]).reported
    key = identity.linkage_key(terms.insurer)
    linked = np.frombuffer(pseudonyms(key, people), f"V{PSEUDONYM_BYTES}")
    order = np.argsort(linked)  # the table's own order can follow the true group (rule M-15)
    with answers_lock(home):
        home.check_in_use()
        own = hashing_key(home, identity)
        answers, known, budget = settle_answers(
            home,
            identity,
            LabelSet(topic, *noise, pseudonyms(own, people), drawn),
            former=pseudonyms(own, compress(fresh.former, first)) if fresh.former else None,
            attribute_stated=attribute is not None,
            promise=partial(budget_for, home, terms),
        )
        _check_agreement((answers == truth.cat.codes.to_numpy()[first])[known], noise[1], topic)
        content = (linked[order].tobytes(), answers[order].astype(np.uint8).tobytes())
        with atomic_writer(out) as stream:
            statement = seal_label_set(
                stream,
                LabelSet(name, *noise, *content, budget),
                collector=identity,
                recipient=terms.ttp,
                insurer=terms.insurer.fingerprint,
                serial=count_entries(home.path),
            )
            home.record(identity, Message(statement))
    return int(known.sum()), budget


def _check_agreement(agrees: Mask, keep_probability: float, attribute: str) -> None:
    """Warn if the kept answers cannot have been drawn from these true groups.

    It only warns: a refusal would make the label set's existence depend on the true groups.
    """
    if not len(agrees):
        return
    margin = math.sqrt(-math.log(_FALSE_ALARM) / (2 * len(agrees)))  # Hoeffding's inequality
    if agrees.mean() < keep_probability - margin:
        warn(
            f"Only {agrees.mean():.0%} of the {len(agrees):,} earlier answers on {attribute!r} "
            f"match this table's groups, where {keep_probability:.0%} should. Prices from this "
            "label set would be wrong. If the identifiers now stand for other people, give lasting "
            f"ones in {setting('id')}. If this is another attribute, name it with "
            f"{setting('attribute')}."
        )


# `seal_labels`: the collector's work as one call.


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
    passphrase: str | None = None,
) -> dict[str, Any]:
    """Randomize each person's group once, and write the label set `labels` for the TTP to `out`.

    This is `securefair randomize --home`, and returns what that prints with `--json`. `id` and
    `sensitive` name columns of `table`. `answer_epsilon` and `answer_delta` are the whole budget:
    all that the insurer may ever learn from these answers. Later sets keep it without being told.
    docs/collector.md explains the other arguments.
    """
    place = Home(home, role="collector")
    terms = Terms(
        place.choose("insurer", insurer, setting("insurer")),
        place.choose("ttp", ttp, setting("ttp")),
        answer_epsilon,
        answer_delta,
        insurer_was,
        new_insurer,
    )
    identity = place.unlock(passphrase)
    fresh = draw(
        table,
        id_column=id,
        sensitive=sensitive,
        groups=groups,
        keep_probability=keep_probability,
        epsilon=epsilon,
        missing=missing,
    )
    reused, budget = write_label_set(
        fresh, out, home=place, identity=identity, name=labels, attribute=attribute, terms=terms
    )
    return fresh.facts() | {
        "out": str(out),
        "sealed": True,
        "labels": labels,
        "insurer": terms.insurer.name,
        "ttp": terms.ttp.name,
        "reused": reused,
        "drawn": fresh.people - reused,
        "answer_epsilon": budget and budget.epsilon,
        "answer_delta": budget and budget.delta,
    }
