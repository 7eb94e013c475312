"""What the parties' tasks return, and how each reads in a terminal or a notebook."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from securefair._base.result import Result
from securefair._base.text import Block, Table, epsilon_text, percent
from securefair._parties.messages.budget import allowance_text
from securefair.core._randomized_response import RandomizedResponse


class PartyResult(dict[str, Any], Result):
    """A dictionary of what the command prints with `--json`. `summary()` is its text."""

    def __init__(self, fields: Mapping[str, Any], blocks: Iterable[Block] = ()) -> None:
        super().__init__(fields)
        self._text = list(blocks)

    def _fields(self) -> dict[str, Any]:
        return dict(self)

    def _blocks(self) -> list[Block]:
        return self._text


_STATUS_JOBS_SHOWN = 20
_JOBS_SHOWN = 10
_LABEL_COLUMNS = {
    "name": "name",
    "insurer": "insurer",
    "collector": "collector",
    "people": "people",
    "groups": "groups",
    "keep_probability": "π",
    "epsilon": "local ε",
    "answer_epsilon": "answer ε",
    "verifier": "verifier",
    "sealed": "sealed",
    "numbers_released": "numbers released",
}


def label_table(label_sets: list[dict[str, Any]]) -> Table:
    """Return a table of label sets."""
    keys = [key for key in _LABEL_COLUMNS if key in label_sets[0]]
    rows = [[_label_cell(key, each[key]) for key in keys] for each in label_sets]
    return Table("Label sets", [_LABEL_COLUMNS[key] for key in keys], rows)


def _label_cell(key: str, value: Any) -> object:
    if value is None:
        return {"answer_epsilon": "exact", "verifier": "none"}.get(key)
    return (
        ", ".join(value) if key == "groups" else epsilon_text(value) if "epsilon" in key else value
    )


def budget_table(budgets: list[dict[str, Any]]) -> Table:
    """Return a table of budgets."""
    rows = []
    for each in budgets:
        row = [", ".join(each["labels"]) or each["account"][:8], each["insurer"]]
        row += [epsilon_text(each["answer_epsilon"]), f"{each['answer_delta']:g}"]
        if each["spent_share"] is None:
            rows.append([*row, None, None, None])
        else:
            used = [epsilon_text(each["spent_epsilon"]), percent(each["spent_share"])]
            rows.append([*row, *used, allowance_text(each["left_epsilon"])])
    header = ["label sets", "insurer", "in all", "δ", "spent", "share spent", "left"]
    return Table("Budgets, in answer ε, which adds up roughly in its squares", header, rows)


# The audit.


def audited(report: dict[str, Any], *, every_job: bool) -> PartyResult:
    """Return the verdict, the label sets and budgets, the jobs, and the limits of the proof."""
    blocks: list[Block] = [
        f"The transcript of {_who(report['owner'])} verifies: {report['entries']:,} entries, "
        f"{len(report['jobs']):,} job(s).",
        f"Head (the hash of its last entry): {report['head']}",
        f"Trusted now: {'; '.join(map(_who, report['trusted'])) or 'nobody'}.",
    ]
    if compared := report["comparison"]:
        blocks.append(
            f"It agrees with that of {_who(compared['peer'])} on {compared['shared_messages']:,} "
            f"message(s). Sent but not received: {compared['not_yet_at_peer']} from here, "
            f"{compared['not_yet_here']} from there."
        )
        if compared["lost_in_restore"]:
            blocks.append(
                f"{compared['lost_in_restore']:,} message(s) are missing at their sender, which "
                f"has recorded a restore. Jobs: {', '.join(compared['jobs_lost_in_restore'])}."
            )
    if report["replaces"]:
        blocks.append(f"This home replaces that of the card {report['replaces'][:16]}.")
    blocks += [f"Restored from a backup at {each['until']}." for each in report["restores"]]
    label_sets, jobs = report["label_sets"], report["jobs"]
    if report["owner"]["role"] == "verifier":  # its checks say all that it knows
        jobs = []
    if not every_job and len(label_sets) > _JOBS_SHOWN:
        label_sets = list({(each["insurer"], each["name"]): each for each in label_sets}.values())
        blocks.append("Of the label sets of each name, the latest is listed. --all lists them all.")
    if label_sets:
        blocks.append(label_table(label_sets))
    if report["budgets"]:
        blocks.append(budget_table(report["budgets"]))
    if not every_job and len(jobs) > _JOBS_SHOWN:
        blocks += [
            _totals(jobs),
            f"The last {_JOBS_SHOWN // 2} jobs follow. --all lists every one.",
        ]
        jobs = jobs[-_JOBS_SHOWN // 2 :]
    blocks += [Table(f"Job {job['job']}", ["fact", "value"], _facts(job)) for job in jobs]
    if checks := report["checks"]:
        blocks.append(_checks(checks, every=every_job))
    blocks += ["An audit cannot prove:", *(f"- {line}" for line in report["not_proved"])]
    return PartyResult(report, blocks)


def _checks(checks: list[dict[str, Any]], *, every: bool) -> Table:
    """List the latest checks, and every refusal."""
    first = 0 if every else len(checks) - _JOBS_SHOWN
    columns, verdicts = ["job", "step", "insurer", "verifier"], {True: "approved", None: "none yet"}
    rows = [
        [*(each[key] for key in columns), verdicts.get(each["approved"], each["refusal"])]
        for at, each in enumerate(checks)
        if at >= first or each["refusal"]
    ]
    return Table(f"Checks by a verifier: {len(checks):,} in all", [*columns, "verdict"], rows)


def _totals(jobs: list[dict[str, Any]]) -> Table:
    counts: Counter[tuple[str, ...]] = Counter()
    numbers: Counter[tuple[str, ...]] = Counter()
    for job in jobs:
        answers = "none" if not job["groups"] else "private" if job["answer_epsilon"] else "exact"
        answers = "verified" if job["verified"] else answers
        kind = (job["insurer"]["name"], job["labels"] or "the only one", answers, job["outcome"])
        counts[kind] += 1
        numbers[kind] += job["numbers_released"]
    header = ["insurer", "label set", "answers", "outcome", "jobs", "numbers released"]
    rows = [[*kind, counts[kind], numbers[kind]] for kind in sorted(counts)]
    return Table(f"All {len(jobs):,} jobs", header, rows)


def _who(party: dict[str, str]) -> str:
    return f"{party['name']} ({party['role']}, {party['fingerprint'][:16]})"


def _facts(job: dict[str, Any]) -> list[tuple[str, str]]:
    facts = [("parties", f"{_who(job['insurer'])} and {_who(job['ttp'])}")]
    if job["started"]:
        facts.append(("started", job["started"]))
        facts.append(("label set", job["labels"] or "the insurer's only one"))
    if job["groups"]:
        for each in job["attributes"] or [job]:
            kept = f"{', '.join(each['groups'])}; π = {each['keep_probability']:.6g}"
            facts.append(("groups", f"{kept}, local ε = {epsilon_text(each['epsilon'] or 0)}"))
        facts.append(("answers", _answers(job)))
        facts.append(("verified", f"yes, by {job['verifier']}" if job["verified"] else "no"))
        facts.append(("rows", f"{job['rows']:,}, of which {job['rows_matched']:,} have a label"))
    if job["protocol"]:
        facts.append(("protocol", f"{job['protocol']} ({job['purpose']})"))
    facts += [("parameters", _parameters(each)) for each in job["parameters"]]
    facts.append(("released", f"{job['numbers_released']:,} numbers in {job['exchanges']} replies"))
    if job["refusal"]:
        facts.append(("refusal", job["refusal"]))
    signed = "countersigned by the insurer" if job["countersigned"] else "no closing note yet"
    return [*facts, ("state", f"{job['outcome']}; {signed}")]


def _answers(job: dict[str, Any]) -> str:
    if job["answer_epsilon"] is None:
        return "exact"
    paying = " and ".join(str(name)[:8] for name in (job["budget"], *job["other_budgets"]))
    source = f"from the budget {paying}" if job["budget"] else "without a budget"
    size = f"answer ε = {epsilon_text(job['answer_epsilon'])}, δ = {job['answer_delta']:g}"
    return f"private, at {size}, {source}"


def _parameters(described: dict[str, Any]) -> str:
    if described["security_bits"] is None:
        return f"{described['name']}: not known to this release"
    return (
        f"{described['name']}: CKKS of degree {described['degree']:,}, "
        f"{described['modulus_bits']}-bit modulus, {described['security_bits']}-bit security"
    )


# The collector's and the TTP's tasks.


def randomized(facts: dict[str, Any]) -> PartyResult:
    """Describe a sealed label set, or a plain table of reported groups."""
    noise = RandomizedResponse(
        keep_probability=facts["keep_probability"], n_groups=len(facts["groups"])
    )
    blocks = [
        f"{facts['people']:,} people in {facts['rows']:,} rows have a reported group ({noise})."
    ]
    if not facts["sealed"]:
        wrote = [] if facts["out"] == "-" else [f"Wrote {facts['out']}."]
        return PartyResult(facts, blocks + wrote)
    blocks.append(
        f"{facts['drawn']:,} reports are new, and {facts['reused']:,} come from earlier runs."
    )
    if facts["answer_epsilon"] is not None:
        blocks.append(
            f"The budget is an answer ε of {epsilon_text(facts['answer_epsilon'])} at δ = "
            f"{facts['answer_delta']:g}, for all of {facts['insurer']}'s fits on these reports, "
            "past and future."
        )
    if facts.get("verifier"):
        blocks.append(
            f"The verifier {facts['verifier']} must approve each request. It sees what the "
            "requests show of the insurer's features and claims, and no reported group."
        )
    blocks.append(
        f"Wrote {facts['out']}: the label set {facts['labels']!r} for {facts['insurer']}, which "
        f"only {facts['ttp']} can open. Send it there, for `securefair ttp import`."
    )
    return PartyResult(facts, blocks)


def imported(facts: dict[str, Any]) -> PartyResult:
    """Describe a label set that the TTP has taken in, and its budget."""
    said = f"The label set {facts['name']!r} is {facts['result']}."
    blocks: list[Block] = [said, label_table([facts])]
    if facts["budget"]:
        owner = {"labels": [facts["name"]], "insurer": facts["insurer"]}
        blocks.append(budget_table([facts["budget"] | owner]))
    return PartyResult(facts, blocks)


def answered(facts: dict[str, Any]) -> PartyResult:
    """Describe one pass over a folder."""
    blocks = [f"Wrote {path}." for path in facts["replies"]]
    blocks += [f"Job {job} is closed, and its ciphertexts are deleted." for job in facts["closed"]]
    if facts["repeats"]:
        blocks.append(f"Skipped {facts['repeats']:,} message(s) that were handled before.")
    if facts["cleared"]:
        blocks.append(f"Deleted {facts['cleared']:,} finished message(s) from the folder.")
    return PartyResult(facts, blocks or ["Nothing was answered."])


def ttp_status(facts: dict[str, Any]) -> PartyResult:
    """Describe a TTP's label sets, budgets and latest jobs."""
    label_sets, jobs = facts["label_sets"], facts["jobs"]
    columns = ["job", "insurer", "labels", "state", "started", "numbers_released", "verified"]
    shown = [job | {"verified": "yes" if job["verified"] else "no"} for job in jobs]
    rows = [[job[column] for column in columns] for job in shown[-_STATUS_JOBS_SHOWN:]]
    title = "Jobs" if len(jobs) == len(rows) else f"The last {len(rows)} of {len(jobs):,} jobs"
    blocks: list[Block] = [
        f"{facts['name']}, fingerprint {facts['fingerprint']}",
        label_table(label_sets) if label_sets else "No label set is held.",
        *([budget_table(facts["budgets"])] if facts["budgets"] else []),
        Table(title, [name.replace("_", " ") for name in columns], rows) if jobs else "No jobs.",
    ]
    return PartyResult(facts, blocks)


# Restores and new keys.

_AFTER_NEW_KEYS = {
    "insurer": "The collector must then seal its label sets again, and the TTP import them.",
    "collector": "Then seal each label set again from the new home, for the TTP to import.",
    "ttp": "Stop the old service, and have the collector seal its label sets again.",
    "verifier": "Stop the old service. Jobs that are open must begin again.",
}


def restored(facts: dict[str, Any], what: str, outcome: str) -> PartyResult:
    """Describe a backup that was checked or unpacked, or a restore that was recorded."""
    taken = f" from {facts['taken']}" if facts["taken"] else ""
    blocks: list[Block] = [
        f"The {what} of {facts['name']}{taken} {outcome}: {facts['entries']:,} entries verify, "
        f"and {facts['label_sets']:,} label set(s) are held.",
        f"Trusted: {', '.join(peer['name'] for peer in facts['trusted']) or 'nobody'}.",
    ]
    if facts["restored"]:
        blocks.append(
            f"{facts['messages_taken_in']:,} later message(s) were taken in, and "
            f"{facts['jobs_ended']:,} job(s) were ended."
        )
    if facts["budgets"]:
        blocks.append(budget_table(facts["budgets"]))
    return PartyResult(facts, blocks)


def keys_replaced(facts: dict[str, Any], *, old: str, new: str) -> PartyResult:
    """Describe a party's new home, and what its peers must do."""
    blocks = [
        f"{facts['name']} has new keys in {new}. Keep {old} for audits of earlier jobs.",
        f"Fingerprint: {facts['fingerprint']}",
        f"Send {facts['card']} to the other parties, for `securefair trust`, and the "
        f"fingerprint by another route. {_AFTER_NEW_KEYS[facts['role']]}",
    ]
    return PartyResult(facts, blocks)
