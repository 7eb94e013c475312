"""What the TTP decides before it computes anything: who may ask, of which set, at what cost.

Nothing here depends on a reported group, so a refusal tells the insurer nothing.
"""

import math

from securefair._base.errors import PeerError
from securefair._parties.home import HomeFolder
from securefair._parties.messages.approval import is_approved
from securefair._parties.messages.identity import Card
from securefair._parties.messages.statements import Chain, JobKey, Statement, spendings_in
from securefair._parties.ttp.store import HeldLabels, Tables
from securefair.core._gaussian import Spending, mu_for
from securefair.core._headers import Opening, Totals
from securefair.core._randomized_response import MAX_GROUPS

MAX_OPEN_JOBS = 32  # for each insurer
_ONLY_PRIVATE = "The label set has a budget, so it gives private answers only"


def check_open_jobs(tables: Tables, insurer: str) -> None:
    if sum(job.key.insurer == insurer for job in tables.jobs(live=True)) > MAX_OPEN_JOBS:
        raise PeerError(
            f"This insurer has {MAX_OPEN_JOBS} unfinished jobs, which is the limit. "
            "Finish some, or drop them with `securefair jobs --abandon`."
        )


def _find_labels(tables: Tables, insurer: str, name: str) -> HeldLabels:
    """Return the label set that an opening names. The refusal lists this insurer's sets alone."""
    own = tables.held_sets(insurer)
    found = [row for row in own if name in ("", row.name)]
    if len(found) == 1:
        return found[0]
    if not own:
        raise PeerError(
            "It holds no label set for this insurer. The collector must make one with "
            "`securefair randomize --home`, and the TTP take it in with `securefair ttp import`."
        )
    fault = "several label sets" if found else f"no label set called {name!r}"
    names = ", ".join(row.name for row in own)
    raise PeerError(f"It holds {fault} for this insurer. Give --labels as one of: {names}.")


def find_sets(tables: Tables, key: JobKey, names: str) -> list[HeldLabels]:
    """Return the one label set that an opening names, or the several to cross (rule B-9)."""
    listed = tables.names_in(key, names)
    if len(listed) > 1 and ("" in listed or len(set(listed)) < len(listed)):
        raise PeerError(
            f"The list of label sets {names!r} has a blank or a repeat. Name each once."
        )
    sets = [_find_labels(tables, key.insurer, name) for name in listed]
    if len({row.collector for row in sets}) > 1:
        raise PeerError(
            f"The label sets {names} come from different collectors, whose pseudonyms cannot be "
            "linked. Have one collector seal them all, or fit on each in turn."
        )
    if (count := math.prod(len(row.header.groups) for row in sets)) > MAX_GROUPS:
        raise PeerError(
            f"The label sets {names} have {count:,} combinations of groups, and the limit is "
            f"{MAX_GROUPS}. Name fewer sets."
        )
    return sets


def quote_spending(tables: Tables, sets: list[HeldLabels], statement: Statement) -> list[Spending]:
    """Refuse a request that these sets cannot have, and return what it would spend now.

    Only the opening of a private job spends (rule B-4). The emptiest budget comes first.
    """
    request = statement.header
    opening = isinstance(request, Opening) and request.purpose == "moments"
    if len(sets) > 1 and not (opening or isinstance(request, Totals)):
        raise PeerError(
            "Several label sets are crossed for totals alone. Fit with --shrinkage auto, the "
            "default, and without --protocol one-shot."
        )
    if not isinstance(request, Opening):
        return []
    accounts = {row.name: a for row in sets if (a := tables.account_of(row)) is not None}
    _check_after_restore(tables, statement, budgeted=len(accounts), sets=len(sets))
    asked = request.answer_epsilon
    if not opening and (accounts or asked is not None):
        why = _ONLY_PRIVATE if accounts else "This fit asks for private answers"
        raise PeerError(
            f"{why}, and this kind of fit needs exact ones. Nothing was spent. Fit a GLM or a "
            "linear model with --shrinkage auto, the default, under a release of securefair that "
            "has --answer-epsilon."
        )
    if request.answer_share is not None and (asked is not None or not accounts):
        raise PeerError(
            "A share of what is left needs a label set with a budget, and no answer ε beside it. "
            "Nothing was spent. Leave out --answer-share."
        )
    if not accounts:
        return [] if asked is None else [Spending(mu_for(asked))]
    if len({account.name for account in accounts.values()}) < len(accounts):
        raise PeerError("Two of these label sets hold the same reported groups. Name one of them.")
    mu = min(account.cost(asked, request.answer_share) for account in accounts.values())
    quotes = [account.quote(mu, name) for name, account in accounts.items()]
    return sorted(quotes, key=lambda quote: quote.left_mu or 0.0)


def _check_after_restore(tables: Tables, opening: Statement, *, budgeted: int, sets: int) -> None:
    """Refuse an opening that a restored TTP could answer too freely (rule B-7)."""
    if budgeted and opening.route.time < tables.last_restore():
        raise PeerError(
            "It was restored from a backup after this job began, so the job may not know of all "
            "that was spent. Nothing was spent. Run the fit again."
        )
    known = {name for name, account in tables.accounts().items() if account.budget}
    if budgeted < sets and set(opening.header_as(Opening).spent or ()) - known:
        raise PeerError(
            "This insurer has drawn on a budget that the TTP does not know, so the TTP may have "
            "been restored from before this label set got one. Nothing was spent. Its operator "
            "must import the collector's latest label sets again."
        )


def demanded_verifier(
    home: HomeFolder, tables: Tables, sets: list[HeldLabels], chain: Chain
) -> Card | None:
    """Return the one verifier that a job's budgets demand now, or refuse the job (rule V-2)."""
    # The sets may have been replaced since. The job's answers are still those that it paid for.
    names = [row.header.budget.account for row in sets if row.header.budget]
    names += [each.account for each in spendings_in(chain.opened) if each.account]
    demands = [account.verifier for name, account in tables.accounts().items() if name in names]
    cards = {each: home.trusted_heir(each, "verifier") for each in demands if each}
    for fingerprint, card in cards.items():
        if card is None:
            raise PeerError(
                f"The collector demands the verifier {fingerprint[:16]}, which the TTP does not "
                "trust. Its operator must run `securefair trust` on that verifier's card."
            )
    if len(distinct := {card.fingerprint: card for card in cards.values() if card}) > 1:
        raise PeerError(
            "These label sets demand different verifiers. Fit on each in turn, or have the "
            f"collector name one of them for all: {', '.join(map(_who, distinct.values()))}."
        )
    return next(iter(distinct.values()), None)


def require_approval(verifier: Card, chain: Chain) -> None:
    """Refuse an opening that does not name the verifier, or a request that it has not approved."""
    if not chain.replies:
        if (named := chain.requests[0].header_as(Opening).verifier) != verifier.fingerprint:
            raise PeerError(
                f"The collector demands that the verifier {_who(verifier)} approve each request, "
                f"and this fit names {'another' if named else 'none'}. Nothing was spent. Trust "
                "that verifier's card, and give its URL or folder in --verifier."
            )
    elif chain.verifier != verifier.fingerprint:
        raise PeerError(
            f"Since this job was opened, its verifier has become {_who(verifier)}. Run the fit "
            "again, with that one in --verifier."
        )
    elif not is_approved(chain.requests[-1], chain.replies[0], verifier):
        raise PeerError(
            f"The request has no approval of the verifier {verifier.name} for this header, job and "
            "step. No sum was made."
        )


def _who(card: Card) -> str:
    return f"{card.name} ({card.fingerprint[:16]})"
