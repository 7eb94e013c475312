"""From people's groups to a sealed label set, with the budget that it gets."""

import math
from dataclasses import dataclass, field
from functools import partial

import msgspec
import numpy as np

from securefair._base.arrays import Ints, Mask
from securefair._base.errors import InputError, setting, warn
from securefair._base.files import PathLike, atomic_writer, check_writable
from securefair._base.progress import warn_and_ask
from securefair._base.text import epsilon_text
from securefair._parties.collector.answers import NameKey, answers_lock, hashing_key, settle_answers
from securefair._parties.home import HomeFolder, count_entries
from securefair._parties.messages.budget import Account, Budget
from securefair._parties.messages.identity import Card, Identity, check_name, digest
from securefair._parties.messages.sealing import (
    LabelSet,
    pseudonyms,
    seal_label_set,
)
from securefair._parties.messages.transcript import Ledger, Message
from securefair.core._gaussian import DELTA, mu_for
from securefair.core._headers import PSEUDONYM_BYTES
from securefair.core._randomized_response import RandomizedResponse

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
    verifier: Card | None = None  # who must approve each request, from this set on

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


def budget_for(home: HomeFolder, terms: Terms, answers: str, kept: LabelSet) -> Budget | None:
    """Return the budget of a set that is drawn from the kept answers called `answers`."""
    ledger = home.ledger()
    others = [a for a in ledger.accounts.values() if a.budget and a.budget.answers == answers]
    own = _own_account(home, ledger, terms, others)
    if terms.verifier is not None and (unbound := [each for each in others if not each.verifier]):
        warn(
            f"Earlier sets of these answers named no verifier for {_names(ledger, unbound)}. An "
            "insurer that cheated on them has the reports already, and each is bound only once its "
            "TTP has imported a set for it that names a verifier."
        )
    if own is not None:
        return _continued(ledger, terms, own, _verifier(home, terms, own.verifier))
    promised = others[-1].budget if others else kept.budget
    if terms.epsilon is not None:
        size = (float(terms.epsilon), DELTA if terms.delta is None else float(terms.delta))
    elif promised is not None:  # people were promised a limit, so no set goes without (rule B-2)
        size = (promised.epsilon, promised.delta)
    elif terms.verifier is not None:
        raise InputError(
            f"A verifier checks private answers, which need a budget. Add "
            f"{setting('answer_epsilon')}."
        )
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
            f"{epsilon_text(size[0])}. These reports have one for {_names(ledger, others)} too, "
            "and if they are one insurer, or share what they learn, the budgets add up."
        )
    _warn_of_exact_sets(ledger, terms, kept)
    demands = [each.verifier for each in (kept.budget, *others) if each and each.verifier]
    verifier = _verifier(home, terms, demands[-1] if demands else None)
    account = digest("budget", answers, terms.insurer.fingerprint)[:32]
    return Budget(answers, account, *size, verifier=verifier)


def _verifier(home: HomeFolder, terms: Terms, demanded: str | None) -> str | None:
    """Return the verifier that is named now, or else the earlier one, under its latest keys."""
    earlier = home.trusted_heir(demanded, "verifier") if demanded else None
    card = terms.verifier or earlier
    if card is None and demanded is not None:
        raise InputError(
            f"These answers need a verifier, and theirs, {home.ledger().name(demanded)}, is no "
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
            f"This changes the verifier of these answers from {home.ledger().name(demanded)} to "
            f"{card.name}. Jobs that are open end when the TTP imports it.",
            "Change it?",
        )
    if card.name.casefold() in (terms.insurer.name.casefold(), terms.ttp.name.casefold()):
        warn(
            f"The verifier {card.name} has the name of the insurer or the TTP. Run by the insurer, "
            "it protects nobody. Run by the TTP, it lets the TTP read the insurer's data."
        )
    return card.fingerprint


def verifier_name(home: HomeFolder, budget: Budget | None) -> str | None:
    """Return the name of the verifier that a budget demands, if any."""
    return home.ledger().name(budget.verifier) if budget and budget.verifier else None


def _own_account(
    home: HomeFolder, ledger: Ledger, terms: Terms, others: list[Account]
) -> Account | None:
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
                ledger.name(key) == was or (len(was) >= 8 and key.startswith(was))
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


def _continued(ledger: Ledger, terms: Terms, account: Account, verifier: str | None) -> Budget:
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
                f"{ledger.name(account.ttp)}, and {terms.ttp.name} cannot know what was spent. "
                "If it is the same TTP, it must make its new home with `securefair replace-keys`. "
                "Otherwise the whole budget counts as spent: to add to it, give "
                f"{setting('answer_epsilon')} a new total above {largest}."
            )
        new = msgspec.structs.replace(new, elsewhere=account.granted)
    if new == old:
        changed = verifier != old.verifier
        return msgspec.structs.replace(old, verifier=verifier, revision=old.revision + changed)
    change = f"from {_size(old)} to {_size(new)} in all, for {terms.insurer.name}"
    if new.mu > old.mu and not math.isclose(new.mu, old.mu):
        warn_and_ask(
            f"This raises the budget of these answers {change}. The people surveyed then have "
            "the weaker promise.",
            "Raise it?",
        )
    else:
        warn(f"This changes the budget of these answers {change}, once the TTP has imported it.")
    return msgspec.structs.replace(new, verifier=verifier, revision=old.revision + 1)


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
    return f"(answer ε = {epsilon_text(budget.epsilon)}, δ = {budget.delta:g})"


def _names(ledger: Ledger, accounts: list[Account]) -> str:
    return ", ".join(ledger.name(account.insurers[-1]) for account in accounts)


# Drawing each person's answer once, and sealing the answers.

_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Survey:
    """Distinct people, and the true group of each."""

    attribute: str
    attribute_stated: bool  # by the user, and not taken from a column's name
    groups: list[str]
    keep_probability: float
    people: list[str] = field(repr=False)
    former: list[str] | None = field(repr=False)  # the identifiers as kept answers may spell them
    true_groups: Ints = field(repr=False)
    name_key: NameKey
    randomized: bool = False  # `true_groups` holds reports, and nothing is drawn


def write_label_set(
    survey: Survey, out: PathLike, *, home: HomeFolder, identity: Identity, name: str, terms: Terms
) -> tuple[int, Budget | None]:
    """Seal a label set for the TTP. Return how many keep an earlier answer, and the budget."""
    check_name(name, "the name of a label set")
    for group in survey.groups:
        check_name(group, "the name of a group")
    check_name(survey.attribute, f"the name of an attribute ({setting('attribute')})")
    check_writable(out)
    people, noise = survey.people, (survey.groups, survey.keep_probability)
    mechanism = RandomizedResponse(keep_probability=noise[1], n_groups=len(survey.groups))
    reports = survey.true_groups if survey.randomized else mechanism.draw(survey.true_groups)
    drawn = reports.astype(np.uint8).tobytes()
    key = identity.linkage_key(terms.insurer)
    linked = np.frombuffer(pseudonyms(key, people), f"V{PSEUDONYM_BYTES}")
    order = np.argsort(linked)  # the table's own order can follow the true group (rule M-15)
    with answers_lock(home):
        home.check_in_use()
        own = hashing_key(home, identity)
        answers, known, budget = settle_answers(
            home,
            identity,
            LabelSet(survey.attribute, *noise, pseudonyms(own, people), drawn),
            former=pseudonyms(own, survey.former) if survey.former else None,
            attribute_stated=survey.attribute_stated,
            budget_for=partial(budget_for, home, terms),
            name_key=survey.name_key,
            randomized=survey.randomized,
        )
        agrees = (answers == survey.true_groups)[known]
        if not survey.randomized:
            _check_agreement(agrees, noise[1], survey.attribute)
        elif not agrees.all():
            warn(
                f"{(~agrees).sum():,} of these people gave another report before, and keep that "
                "one. If they were randomized twice, whoever has both has twice the local ε."
            )
        content = (linked[order].tobytes(), answers[order].astype(np.uint8).tobytes())
        with atomic_writer(out) as stream:
            statement = seal_label_set(
                stream,
                LabelSet(name, *noise, *content, budget, survey.randomized),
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
