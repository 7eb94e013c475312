"""From people's groups to a sealed label set, with the budget that it gets."""

import math
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from securefair._base.arrays import Ints, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike, atomic_writer, check_writable
from securefair._base.progress import warn_and_ask
from securefair._base.text import epsilon_text
from securefair._parties.collector.answers import KeptAnswers
from securefair._parties.collector.surveys import Form
from securefair._parties.home import HomeFolder
from securefair._parties.messages.budget import Account, Budget
from securefair._parties.messages.identity import Card, check_name, digest
from securefair._parties.messages.sealing import LabelSet, exact_twins, pseudonyms, seal_label_set
from securefair._parties.messages.transcript import Ledger, Message
from securefair.core._gaussian import DELTA, mu_for
from securefair.core._headers import PSEUDONYM_BYTES
from securefair.core._randomized_response import RandomizedResponse

_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Terms:
    """Whom a label set is for, and what the collector says of its budget."""

    insurer: Card
    ttp: Card
    verifier: Card | None  # who must approve each request, from this set on
    epsilon: float | None
    delta: float | None
    insurer_was: str | None  # the name or fingerprint of the same insurer's earlier card
    new_insurer: bool

    def __post_init__(self) -> None:
        if self.epsilon is not None:
            mu_for(self.epsilon, DELTA if self.delta is None else self.delta)
        elif self.delta is not None:
            raise InputError(
                f"{setting('answer_delta')} is half of a budget. Add {setting('answer_epsilon')}."
            )
        if self.new_insurer and self.insurer_was is not None:
            raise InputError(f"Give either {setting('insurer_was')} or {setting('new_insurer')}.")


def write_label_set(
    found: KeptAnswers, groups: Ints, terms: Terms, *, name: str, out: PathLike, randomized: bool
) -> tuple[int, Budget | None]:
    """Seal a label set for the TTP. Return how many keep an earlier answer, and the budget.

    `groups` has each person's true group; or their report, if they were `randomized` elsewhere.
    """
    home, asked = found.home, found.asked
    check_name(name, "the name of a label set")
    asked.check_names()
    check_writable(out)
    if found.first_draw and not randomized:
        warn(
            f"This is the first draw in this home, so all {len(groups):,} people are randomized. "
            "If another home has drawn them before, this adds to their local ε and starts a "
            "second budget: do not send the set, and carry that home over with "
            "`securefair replace-keys`."
        )
    budget = budget_for(home, terms, found.name, found.kept)
    mechanism = RandomizedResponse(asked.keep_probability, len(asked.groups))
    answers, known = found.settle(groups if randomized else mechanism.draw(groups), budget)
    if known.any():
        _check_agreement((answers == groups)[known], asked, randomized=randomized)
    key = home.identity.linkage_key(terms.insurer)
    linked = np.frombuffer(pseudonyms(key, found.ids), f"V{PSEUDONYM_BYTES}")
    order = np.argsort(linked)  # the table's own order can follow the true group (rule M-15)
    content = linked[order].tobytes(), answers[order].astype(np.uint8).tobytes()
    labels = LabelSet(name, asked.groups, asked.keep_probability, *content, budget, randomized)
    with atomic_writer(out) as stream:
        parties = home.identity, terms.ttp, terms.insurer.fingerprint
        home.record(Message(seal_label_set(stream, labels, *parties, home.transcript.count())))
    return int(known.sum()), budget


def _check_agreement(agrees: Mask, asked: Form, *, randomized: bool) -> None:
    """Warn if the kept answers cannot have come from the groups that are given now.

    It only warns: a refusal would make the label set's existence depend on the true groups.
    """
    margin = math.sqrt(-math.log(_FALSE_ALARM) / (2 * len(agrees)))  # Hoeffding's inequality
    if randomized and not agrees.all():
        warn(
            f"{(~agrees).sum():,} of these people had another reported group before, and keep that "
            "one. If they were randomized twice, whoever has both has twice the local ε."
        )
    elif agrees.mean() < asked.keep_probability - margin:
        warn(
            f"Only {agrees.mean():.0%} of the {len(agrees):,} earlier reported groups on "
            f"{asked.attribute!r} match this table's groups, where {asked.keep_probability:.0%} "
            "should. Prices from this label set would be wrong. If the identifiers now stand for "
            f"other people, give lasting ones in {setting('id')}. If this is another attribute, "
            f"name it with {setting('attribute')}."
        )


def budget_for(home: HomeFolder, terms: Terms, answers: str, kept: LabelSet) -> Budget | None:
    """Return the budget of a set from the kept `answers`. The transcript has the earlier ones."""
    ledger = home.transcript.ledger()
    others = [a for a in ledger.accounts.values() if a.budget and a.budget.answers == answers]
    own = _own_account(home, ledger, terms, others)
    if terms.verifier is not None and (unbound := [each for each in others if not each.verifier]):
        warn(
            "Earlier sets of these reported groups named no verifier for "
            f"{_names(ledger, unbound)}. An insurer that cheated has read them already, and "
            "each is bound only once its TTP has imported a set for it that names a verifier."
        )
    if own is not None:
        return _continued(ledger, terms, own, _verifier(home, ledger, terms, own.verifier))
    promised = others[-1].budget if others else kept.budget
    if terms.epsilon is not None:
        size = (float(terms.epsilon), DELTA if terms.delta is None else float(terms.delta))
    elif promised is not None:  # people were promised a limit, so no set goes without (rule B-2)
        size = (promised.epsilon, promised.delta)
    elif terms.verifier is not None:
        raise InputError(f"A verifier needs a budget to guard. Add {setting('answer_epsilon')}.")
    else:
        warn(
            "This label set has no budget, so its answers are exact: from one fit, the insurer "
            "can work out most reported groups, and people have the local ε alone. Give "
            f"{setting('answer_epsilon')} for private answers."
        )
        return None
    if others:
        warn(
            f"{terms.insurer.name} gets a budget of its own, of answer ε = "
            f"{epsilon_text(size[0])}. These reported groups have one for {_names(ledger, others)} "
            "too, and if they are one insurer, or share what they learn, the budgets add up."
        )
    same = ledger.aliases(terms.insurer)
    if twins := exact_twins(kept, (each for each in ledger.exact if each.insurer in same)):
        warn(
            f"Earlier label sets for {terms.insurer.name} had no budget: {twins}. If they hold "
            "these reported groups, the budget does not cover what they gave away. Have the TTP "
            "replace or delete them."
        )
    demands = [each.verifier for each in (kept.budget, *others) if each and each.verifier]
    verifier = _verifier(home, ledger, terms, demands[-1] if demands else None)
    account = digest("budget", answers, terms.insurer.fingerprint)[:32]
    return Budget(answers, account, *size, verifier=verifier)


def _verifier(home: HomeFolder, ledger: Ledger, terms: Terms, demanded: str | None) -> str | None:
    """Return the verifier that is named now, or else the earlier one, under its latest keys."""
    earlier = home.trusted_heir(demanded, "verifier") if demanded else None
    card = terms.verifier or earlier
    if card is None and demanded is not None:
        raise InputError(
            f"These reported groups need a verifier, and theirs, {ledger.name(demanded)}, is no "
            f"longer trusted. Trust its card again, or name another with {setting('verifier')}."
        )
    if card is None:
        warn(
            "This label set names no verifier, so its budget binds only an insurer that keeps to "
            "the protocol. One that cheats can read every reported group in one job, at almost no "
            f"cost, and people then have the local ε alone. Add {setting('verifier')}."
        )
        return None
    if demanded is not None and card != earlier:
        warn_and_ask(
            f"This changes the verifier of these reported groups from {ledger.name(demanded)} to "
            f"{card.name}. Jobs that are open end when the TTP imports it.",
            "Change it?",
        )
    if card.name.casefold() in (terms.insurer.name.casefold(), terms.ttp.name.casefold()):
        warn(
            f"The verifier {card.name} has the name of the insurer or the TTP. Run by the insurer, "
            "it protects nobody. Run by the TTP, it lets the TTP read the insurer's data."
        )
    return card.fingerprint


def _own_account(
    home: HomeFolder, ledger: Ledger, terms: Terms, others: list[Account]
) -> Account | None:
    """Return the insurer's account under any keys that it has had (rule B-1)."""
    for cards in (ledger.lineage(terms.insurer), ledger.aliases(terms.insurer)):
        if found := [account for account in others if set(account.insurers) & set(cards)]:
            return found[0]
    if (was := terms.insurer_was) is not None:
        keys = [key for account in others for key in account.insurers]
        named = {k for k in keys if ledger.name(k) == was or (len(was) >= 8 and k.startswith(was))}
        found = [account for account in others if named.intersection(account.insurers)]
        if len(found) != 1:
            raise InputError(
                f"These reported groups have no one budget for {was!r}. Give "
                f"{setting('insurer_was')} as one of: {_names(ledger, others) or 'nobody'}."
            )
        return found[0]
    gone = [account for account in others if not any(map(home.lists, account.insurers))]
    if terms.new_insurer or not gone:
        return None
    if len(gone) > 1:
        raise InputError(
            f"These reported groups have budgets for {_names(ledger, gone)}, who are no longer "
            f"trusted. If {terms.insurer.name} is one of them, name it with "
            f"{setting('insurer_was')}. If not, say so with {setting('new_insurer', True)}."
        )
    warn_and_ask(
        f"{terms.insurer.name} is taken for {_names(ledger, gone)} under new keys, and goes on "
        f"with its budget for good. Another insurer needs {setting('new_insurer', True)}.",
        "Is it the same insurer?",
    )
    return gone[0]


def _continued(ledger: Ledger, terms: Terms, account: Account, verifier: str | None) -> Budget:
    """Return the budget that is in force, or its next revision (rules B-3 and B-8)."""
    old = new = account.budget
    assert old is not None and new is not None
    if terms.epsilon is not None:
        delta = old.delta if terms.delta is None else float(terms.delta)
        new = replace(old, epsilon=float(terms.epsilon), delta=delta)
    if account.ttp not in ledger.lineage(terms.ttp):
        if new.mu**2 <= account.granted:
            largest = "the largest so far" if account.granted > old.mu**2 else f"{old.epsilon:g}"
            raise InputError(
                f"The budget of these reported groups is kept by another TTP's keys, those of "
                f"{ledger.name(account.ttp)}, and {terms.ttp.name} cannot know what was spent. "
                "If it is the same TTP, it must make its new home with `securefair replace-keys`. "
                "Otherwise the whole budget counts as spent: to add to it, give "
                f"{setting('answer_epsilon')} a new total above {largest}."
            )
        new = replace(new, elsewhere=account.granted)
    if new == old:
        changed = verifier != old.verifier or account.disputed
        return replace(old, verifier=verifier, revision=old.revision + changed)
    change = f"from {_size(old)} to {_size(new)} in all, for {terms.insurer.name}"
    if new.mu > old.mu and not math.isclose(new.mu, old.mu):
        warn_and_ask(
            f"This raises the budget of these reported groups {change}. The people surveyed then "
            "have the weaker promise.",
            "Raise it?",
        )
    else:
        warn(
            f"This changes the budget of these reported groups {change}, once the TTP has imported "
            "it."
        )
    return replace(new, verifier=verifier, revision=old.revision + 1)


def _size(budget: Budget) -> str:
    return f"(answer ε = {epsilon_text(budget.epsilon)}, δ = {budget.delta:g})"


def _names(ledger: Ledger, accounts: list[Account]) -> str:
    return ", ".join(ledger.name(account.insurers[-1]) for account in accounts)
