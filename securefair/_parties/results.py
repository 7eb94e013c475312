"""What the parties' tasks return, and how each reads in a terminal or a notebook."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from securefair._base.result import Result
from securefair._base.text import Block, Table, counted, epsilon_text, percent
from securefair._parties.messages.budget import DELTA_MEANING, Budget, allowance_text
from securefair._parties.messages.statements import Labelled, Statement, iso_time
from securefair.core._randomized_response import RandomizedResponse

Facts = dict[str, Any]
_JOBS_SHOWN = 10
# A column is headed by its field's name, unless it is here.
_HEADINGS = {
    "keep_probability": "π",
    "epsilon": "local ε",
    "answer_epsilon": "answer ε",
    "answer_delta": "δ",
    "labels": "label sets",
    "spent_epsilon": "spent",
    "spent_share": "share spent",
    "left_epsilon": "left for one fit",
}


class PartyResult(dict[str, Any], Result):
    """A dictionary of what the command prints with `--json`. `summary()` is its text."""

    def __init__(self, fields: Mapping[str, Any], blocks: Iterable[Block] = ()) -> None:
        super().__init__(fields)
        self._text = list(blocks)

    def _fields(self) -> Facts:
        return dict(self)

    def _blocks(self) -> list[Block]:
        return self._text


def describe_noise(groups: list[str], keep_probability: float) -> Facts:
    """A party may sign any π. One that is no better than chance has no ε: its peer refused it."""
    usable = keep_probability * len(groups) > 1
    epsilon = RandomizedResponse(keep_probability, len(groups)).epsilon if usable else None
    return {"groups": groups, "keep_probability": keep_probability, "epsilon": epsilon}


def describe_labels(sealed: Statement, budget: Budget | None, name: Callable[[str], str]) -> Facts:
    """Return the public facts about a label set. `name` gives a party's from its fingerprint."""
    header = sealed.header_as(Labelled)
    return {
        "name": header.name,
        "insurer": name(header.insurer),
        "collector": name(sealed.route.sender),
        "people": header.people,
        **describe_noise(header.groups, header.keep_probability),
        "answer_epsilon": budget and budget.epsilon,
        "answer_delta": budget and budget.delta,
        "verifier": name(budget.verifier) if budget and budget.verifier else None,
        "sealed": iso_time(sealed.route.time),
    }


def table_of(caption: str, records: list[Facts], fields: str = "") -> Table:
    """Return a row for each record, with those of the `fields` that it has, or else all."""
    shown = [name for name in fields.split() or records[0] if name in records[0]]
    rows = [[_cell(name, record[name]) for name in shown] for record in records]
    return Table(caption, [_HEADINGS.get(name, name.replace("_", " ")) for name in shown], rows)


def _cell(name: str, value: Any) -> object:
    if value is None:
        return {"answer_epsilon": "exact", "verifier": "none"}.get(name)
    if isinstance(value, bool | list):
        return ", ".join(value) if isinstance(value, list) else "yes" if value else "no"
    if name.endswith("epsilon"):
        return allowance_text(value) if name == "left_epsilon" else epsilon_text(value)
    return percent(value) if name == "spent_share" else value


def label_sets_table(label_sets: list[Facts]) -> Table:
    fields = "name insurer collector people groups keep_probability epsilon answer_epsilon"
    return table_of("Label sets", label_sets, f"{fields} verifier sealed numbers_released")


def budget_blocks(budgets: list[Facts]) -> list[Block]:
    fields = "labels insurer answer_epsilon answer_delta spent_epsilon spent_share left_epsilon"
    note = f"The answer ε of several fits adds up roughly in its squares. {DELTA_MEANING}"
    return [table_of("Budgets, in answer ε", budgets, fields), note] if budgets else []


def audited(report: Facts, *, every_job: bool) -> PartyResult:
    """Return the verdict, the label sets and budgets, the jobs, and the limits of the proof."""
    owner, label_sets, jobs = report["owner"], report["label_sets"], report["jobs"]
    blocks: list[Block] = [
        f"The transcript of {_who(owner)} verifies: {report['entries']:,} entries, "
        f"{counted(len(jobs), 'job')}.",
        f"Head (the hash of its last entry): {report['head']}",
        f"Trusted now: {'; '.join(map(_who, report['trusted'])) or 'nobody'}.",
    ]
    if compared := report["comparison"]:
        blocks.append(
            f"It agrees with that of {_who(compared['peer'])} on "
            f"{counted(compared['shared_messages'], 'message')}. Sent but not received: "
            f"{compared['not_yet_at_peer']} from here, {compared['not_yet_here']} from there."
        )
        if lost := compared["jobs_lost_in_restore"]:
            shared = [job for job in jobs if compared["peer"] in (job["insurer"], job["ttp"])]
            names = {job["job"]: _title(job, owner) for job in shared}
            blocks.append(
                f"A recorded restore has lost {counted(compared['lost_in_restore'], 'message')} at "
                f"the sender, of these jobs: {', '.join(names.get(job, job) for job in lost)}."
            )
    if report["replaces"]:
        blocks.append(f"This home replaces that of the card {report['replaces'][:16]}.")
    blocks += [f"Restored from a backup at {each['until']}." for each in report["restores"]]
    if not every_job and len(label_sets) > _JOBS_SHOWN:
        label_sets = list({(each["insurer"], each["name"]): each for each in label_sets}.values())
        blocks.append("Of the label sets of each name, the latest is listed. --all lists them all.")
    if label_sets:
        blocks.append(label_sets_table(label_sets))
    blocks += budget_blocks([_named_by_jobs(each, jobs) for each in report["budgets"]])
    if owner["role"] == "verifier":  # its checks say all that it knows
        jobs = []
    if not every_job and len(jobs) > _JOBS_SHOWN:
        blocks += [_totals(jobs), f"The last {_JOBS_SHOWN // 2} follow. --all lists every job."]
        jobs = jobs[-_JOBS_SHOWN // 2 :]
    blocks += [Table(f"Job {_title(job, owner)}", ["fact", "value"], _facts(job)) for job in jobs]
    if checks := report["checks"]:
        blocks.append(_checks(checks, every=every_job))
    blocks += ["An audit cannot prove:", *(f"- {line}" for line in report["not_proved"])]
    return PartyResult(report, blocks)


def _named_by_jobs(budget: Facts, jobs: list[Facts]) -> Facts:
    """An insurer never sees a label set, so it knows a budget by the jobs that drew on it."""
    paid = [job for job in jobs if budget["account"] in (job["budget"], *job["other_budgets"])]
    if budget["labels"] or not paid:
        return budget | {"labels": budget["labels"] or "not known here"}
    alone = sorted({_set_of(job) for job in paid if not job["attributes"]})
    labels = alone or f"one of {paid[0]['labels']}"
    return budget | {"labels": labels, "insurer": paid[0]["insurer"]["name"]}


def _set_of(job: Facts) -> str:
    return job["labels"] or "the insurer's only set"


def _title(job: Facts, owner: Facts) -> str:
    """Follow a job's id with its peers and, if its opening is known, its label set and date."""
    peers = " and ".join(job[role]["name"] for role in ("insurer", "ttp") if job[role] != owner)
    opening = f", on {_set_of(job)}, {job['started'][:10]}" if job["started"] else ""
    return f"{job['job']} (with {peers}{opening})"


def _checks(checks: list[Facts], *, every: bool) -> Table:
    """List the latest checks, and every refusal."""
    first = 0 if every else len(checks) - _JOBS_SHOWN
    verdicts = {True: "approved", None: "none yet"}
    shown = [
        each | {"verdict": verdicts.get(each["approved"], each["refusal"])}
        for at, each in enumerate(checks)
        if at >= first or each["refusal"]
    ]
    caption = f"Checks by a verifier: {len(checks):,} in all"
    return table_of(caption, shown, "job step insurer verifier sent verdict")


def _totals(jobs: list[Facts]) -> Table:
    released = defaultdict(list)
    for job in jobs:
        answers = "none" if not job["groups"] else "private" if job["answer_epsilon"] else "exact"
        answers = "verified" if job["verified"] else answers
        kind = (job["insurer"]["name"], _set_of(job), answers, job["outcome"])
        released[kind].append(job["numbers_released"])
    header = ["insurer", "label set", "answers", "outcome", "jobs", "numbers released"]
    rows = [[*kind, len(each), sum(each)] for kind, each in sorted(released.items())]
    return Table(f"All {len(jobs):,} jobs", header, rows)


def _who(party: dict[str, str]) -> str:
    return f"{party['name']} ({party['role']}, {party['fingerprint'][:16]})"


def _facts(job: Facts) -> list[tuple[str, str]]:
    facts = [("parties", f"{_who(job['insurer'])} and {_who(job['ttp'])}")]
    if job["started"]:
        facts += [("started", job["started"]), ("label set", _set_of(job))]
    if job["groups"]:
        for each in job["attributes"] or [job]:
            kept = f"{', '.join(each['groups'])}; π = {each['keep_probability']:.6g}"
            facts.append(("groups", f"{kept}, local ε = {epsilon_text(each['epsilon'] or 0)}"))
        facts.append(("answers", _answers(job)))
        facts.append(("verified", f"yes, by {job['verifier']}" if job["verified"] else "no"))
        facts.append(("rows", f"{job['rows']:,}, of which {job['rows_matched']:,} have a label"))
    if job["protocol"]:
        facts.append(("protocol", job["protocol_used"]))
    facts += [("parameters", _parameters(each)) for each in job["parameters"]]
    facts.append(("released", f"{job['numbers_released']:,} numbers in {job['exchanges']} replies"))
    if job["refusal"]:
        facts.append(("refusal", job["refusal"]))
    signed = "countersigned by the insurer" if job["countersigned"] else "no closing note yet"
    return [*facts, ("state", f"{job['outcome']}; {signed}")]


def _answers(job: Facts) -> str:
    if job["answer_epsilon"] is None:
        return "exact"
    source = "from the label set's budget" if job["budget"] else "without a budget"
    size = f"answer ε = {epsilon_text(job['answer_epsilon'])}, δ = {job['answer_delta']:g}"
    return f"private, at {size}, {source}"


def _parameters(described: Facts) -> str:
    if described["security_bits"] is None:
        return f"{described['name']}: not known to this release"
    return (
        f"{described['name']}: CKKS of degree {described['degree']:,}, "
        f"{described['modulus_bits']}-bit modulus, {described['security_bits']}-bit security"
    )


def restored(facts: Facts, what: str, outcome: str) -> PartyResult:
    """Describe a backup that was checked or unpacked, or a restore that was recorded."""
    taken = f" from {facts['taken']}" if facts["taken"] else ""
    blocks: list[Block] = [
        f"The {what} of {facts['name']}{taken} {outcome}: {facts['entries']:,} entries verify, "
        f"and it holds {counted(facts['label_sets'], 'label set')}.",
        f"Trusted: {', '.join(peer['name'] for peer in facts['trusted']) or 'nobody'}.",
    ]
    if facts["restored"]:
        blocks.append(
            f"It took in {counted(facts['messages_taken_in'], 'later message')}, and ended "
            f"{counted(facts['jobs_ended'], 'job')}."
        )
    blocks += budget_blocks([_named_by_jobs(each, []) for each in facts["budgets"]])
    return PartyResult(facts, blocks)
