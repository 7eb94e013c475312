"""Rewrite the tables of trusted-code.md from the imports: python protocols/trusted_code.py"""

from pathlib import Path

import grimp

PAGE = Path(__file__).with_name("trusted-code.md")
PACKAGE = Path(__file__).parents[1] / "securefair"
TABLES = "## The sizes"

# Where each guarantee starts, under securefair._parties. It rests on all that these import.
ROOTS = {
    "cipher": ["insurer.job"],
    "local ε": ["collector.sealing"],
    "answer ε": ["ttp.engine", "insurer.job"],
    "budget": ["collector.sealing", "ttp.jobs", "ttp.label_sets"],
    "messages": ["messages.sealing", "messages.statements", "home", "insurer.stored_job"],
}


def trusted_files() -> dict[str, set[str]]:
    """Return each guarantee's files, as paths inside the package."""
    graph = grimp.build_graph("securefair", exclude_type_checking_imports=True, cache_dir=None)
    found = {}
    for guarantee, roots in ROOTS.items():
        modules = {f"securefair._parties.{root}" for root in roots}
        modules |= {m for root in modules for m in graph.find_upstream_modules(root)}
        found[guarantee] = set(map(_path, modules))
    return found


def listed_files() -> dict[str, set[str]]:
    """Return the same from the page."""
    lines = PAGE.read_text("utf-8").splitlines()
    rows = [
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if ".py` |" in line
    ]
    return {name: {row[0] for row in rows if row[2 + at]} for at, name in enumerate(ROOTS)}


def _path(module: str) -> str:
    path = "/".join(module.split(".")[1:])
    return f"{path}/__init__.py" if (PACKAGE / path).is_dir() else f"{path}.py"


def _lines(*paths: str) -> str:
    return f"{sum(len((PACKAGE / path).read_bytes().splitlines()) for path in paths):,}"


def main() -> None:
    found = trusted_files()
    every = sorted(set().union(*found.values()))
    whole = [path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py")]
    sizes = {**found, "any of them": every, "the whole package": whole}
    text = [TABLES, "", "| guarantee | files | lines |", "| --- | --: | --: |"]
    text += [f"| {name} | {len(files)} | {_lines(*files)} |" for name, files in sizes.items()]
    text += ["", "## The files", "", f"| file | lines | {' | '.join(ROOTS)} |"]
    text += ["| --- | --: |" + " :-: |" * len(ROOTS)]
    for path in every:
        marks = " | ".join("•" * (path in files) for files in found.values())
        text.append(f"| `{path}` | {_lines(path)} | {marks} |")
    start = PAGE.read_text("utf-8").partition(TABLES)[0]
    PAGE.write_text(start + "\n".join(text) + "\n", "utf-8")


if __name__ == "__main__":
    main()
