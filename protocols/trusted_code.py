"""Rewrite the tables of trusted-code.md from the rules and the imports.

Run: python protocols/trusted_code.py
"""

import re
from pathlib import Path

import grimp

PAGE = Path(__file__).with_name("trusted-code.md")
PACKAGE = Path(__file__).parents[1] / "securefair"
TABLES = "## The sizes"

# Each guarantee, by the prefixes of its rules.
GUARANTEES = {
    "cipher": ("PK", "OS", "RD", "TO"),
    "local ε": ("RR",),
    "answer ε": ("PA",),
    "budget": ("B",),
    "verifier": ("V",),
    "survey": ("SV",),
    "messages": ("M",),
    "estimate": ("CR", "PR"),
    "anonymity": ("AN",),
}
_FOLLOWED = ("core/", "_parties/")
_RULE = r"[A-Z]{1,2}-\d+"


def rules() -> dict[str, list[tuple[str, str]]]:
    """Return each numbered rule, with the files and names that its page says enforce it."""
    found: dict[str, list[tuple[str, str]]] = {}
    for page in PAGE.parent.glob("*.md"):
        text = page.read_text("utf-8")
        found |= {rule: [] for rule in re.findall(rf"^\*\*({_RULE})\.", text, re.MULTILINE)}
        for rule, code in re.findall(rf"^\| ({_RULE}) \| (`.*) \|$", text, re.MULTILINE):
            found[rule] += re.findall(r"`([\w/.]+): ([\w.]+)`", code)
    return found


def trusted_files() -> dict[str, set[str]]:
    """Return each guarantee's files: those that enforce a rule, and what those rest on.

    Imports are followed from `core` and `_parties`. A file that enforces a rule of messages
    belongs to that guarantee, which the others assume.
    """
    graph = grimp.build_graph("securefair", exclude_type_checking_imports=True, cache_dir=None)
    modules = {_path(module): module for module in graph.modules}
    enforcing = {
        guarantee: {
            path
            for rule, code in rules().items()
            if rule.split("-")[0] in prefixes
            for path, _ in code
        }
        for guarantee, prefixes in GUARANTEES.items()
    }
    found = {}
    for guarantee, named in enforcing.items():
        assumed = set() if guarantee == "messages" else enforcing["messages"]
        files, waiting = set(named), [p for p in named & set(modules) if p.startswith(_FOLLOWED)]
        while waiting:
            imported = graph.find_modules_directly_imported_by(modules[waiting.pop()])
            new = set(map(_path, imported)) - files - {p for p in assumed if p[0] == "_"}
            files |= new
            waiting += new
        found[guarantee] = files
    return found


def listed_files() -> dict[str, set[str]]:
    """Return the same from the page."""
    lines = PAGE.read_text("utf-8").partition("## The files")[2].splitlines()
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if "`" in line]
    return {name: {row[0] for row in rows if row[2 + at]} for at, name in enumerate(GUARANTEES)}


def _path(module: str) -> str:
    path = "/".join(module.split(".")[1:])
    return f"{path}/__init__.py".lstrip("/") if (PACKAGE / path).is_dir() else f"{path}.py"


def _lines(*paths: str) -> str:
    return f"{sum(len((PACKAGE / path).read_bytes().splitlines()) for path in paths):,}"


def main() -> None:
    found = trusted_files()
    every = sorted(set().union(*found.values()))
    sizes = {
        **found,
        "the cipher and both ε": found["cipher"] | found["local ε"] | found["answer ε"],
        "the whole package": [p.relative_to(PACKAGE).as_posix() for p in PACKAGE.rglob("*.py")],
    }
    text = [TABLES, "", "| guarantee | files | lines |", "| --- | --: | --: |"]
    text += [f"| {name} | {len(files)} | {_lines(*files)} |" for name, files in sizes.items()]
    text += ["", "## The files", "", f"| file | lines | {' | '.join(found)} |"]
    text += ["| --- | --: |" + " :-: |" * len(found)]
    for path in every:
        marks = " | ".join("•" * (path in files) for files in found.values())
        text.append(f"| `{path}` | {_lines(path)} | {marks} |")
    start = PAGE.read_text("utf-8").partition(TABLES)[0]
    PAGE.write_text(start + "\n".join(text) + "\n", "utf-8")


if __name__ == "__main__":
    main()
