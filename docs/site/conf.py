"""Settings for `make docs`, which builds the Markdown of the repository into a site with Sphinx.

The pages hold no Sphinx markup, so that they read well in the repository. It is added here: the
navigation from docs/README.md, and the reference from the commands and the docstrings.
"""

import inspect
import re
import shutil
from pathlib import Path
from posixpath import normpath
from typing import Any

import click
from docutils import nodes
from latex2mathml.converter import convert as to_mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import securefair
from securefair._base.result import Result
from securefair._cli import main

ROOT = Path(__file__).parents[2]
ARGUMENT = re.compile(r"^    (\w+): .*(?:\n {8}.*)*", flags=re.MULTILINE)
REFERS = re.compile(r"The other arguments are those of `(\w+)`\.")

project = html_title = "securefair"
release = securefair.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "protocols/*.md"]
exclude_patterns = [".*"]  # or Sphinx walks all of .venv
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # it would turn the two hyphens of a flag into a dash
default_role = "code"
highlight_language = "text"

autodoc_member_order = "groupwise"
napoleon_use_ivar = True
napoleon_numpy_docstring = False
autodoc_typehints = "none"  # most name private types
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_search_scorer = str(Path(__file__).with_name("scorer.js"))
html_copy_source = html_show_copyright = html_use_index = False

# The headings of the Python reference, by the start of the module that defines a name. The longest
# start counts, so the empty one takes whatever no other does.
SUBJECTS = {
    "Fit and price": ("_pricing.model_classes", "_parties.labels", ""),
    "Plan, assess, validate and report": ("_pricing", "_report"),
    "Simulate": ("_simulation",),
    "Run a party": ("_parties",),
    "Anonymise": ("_anonymity", "_report.anonymity"),
    "Commercial prices": ("_commercial", "_report.commercial"),
    "The method on arrays": ("core",),
    "Errors": ("_base",),
}


def navigation() -> str:
    """Return a table of contents for each heading of docs/README.md, with the pages under it."""
    text = "\n```{toctree}\n:hidden:\n\ndocs/README\n```\n"
    for part in (ROOT / "docs/README.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", part, flags=re.MULTILINE)
        pages = "\n".join(f"{title} <{normpath(f'docs/{page}')}>" for title, page in links)
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {part.splitlines()[0]}\n\n{pages}\n```\n"
    return text


def protocol_pages() -> str:
    """Return the table of contents of the specifications."""
    index = (ROOT / "protocols/README.md").read_text(encoding="utf-8")
    pages = re.findall(r"^\| \[.+?\]\((.+?)\.md\)", index, flags=re.MULTILINE)
    return "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def commands(group: click.Group = main, prefix: str = "securefair") -> str:
    """Return a section for each command of a group, with what its --help says."""
    text = ""
    context = click.Context(group)
    for name in group.list_commands(context):
        command, path = group.get_command(context, name), f"{prefix} {name}"
        if isinstance(command, click.Group):
            text += commands(command, path)
            continue
        usage = " ".join([path, *command.collect_usage_pieces(context)])
        text += f"\n## {path.removeprefix('securefair ')}\n\n```text\n{usage}\n```\n\n"
        text += f"{as_markdown(inspect.cleandoc(command.help))}\n\n| flag | meaning |\n| - | - |\n"
        for option in command.params:
            if isinstance(option, click.Option) and not option.hidden:
                flag, meaning = option.get_help_record(context)
                cells = (cell.replace("|", r"\|") for cell in (f"`{flag}`", as_markdown(meaning)))
                text += f"| {' | '.join(cells)} |\n"
    return text


def command_list() -> str:
    """Return a table that links to each command's section."""
    text = "\n## All commands\n\n| command | does |\n| - | - |\n"
    for name in main.list_commands(click.Context(main)):
        command = main.get_command(click.Context(main), name)
        first = next(iter(command.list_commands(None))) if isinstance(command, click.Group) else ""
        anchor = f"{name}-{first}".rstrip("-")
        text += f"| [{name}](#{anchor}) | {as_markdown(command.get_short_help_str(200))} |\n"
    return text


def as_markdown(text: str) -> str:
    """Escape the signs in a help text that Markdown would take for markup."""
    return re.sub(r"(`[^`]*`)|([*_$<\[\\])", lambda found: found[1] or f"\\{found[2]}", text)


def python_names() -> str:
    """Return the directives that describe every public name, under the heading of its subject."""
    subject_of = {start: subject for subject, starts in SUBJECTS.items() for start in starts}
    sections = {subject: f"\n## {subject}\n" for subject in SUBJECTS}
    for package in (securefair, securefair.core):
        for name in sorted(package.__all__, key=str.lower):
            value = getattr(package, name)
            if inspect.ismodule(value):
                continue
            module = value.__module__.removeprefix("securefair.")
            subject = subject_of[max(filter(module.startswith, subject_of), key=len)]
            directive = f".. autofunction:: {package.__name__}.{name}"
            if inspect.isclass(value):
                directive = (
                    f".. autoclass:: {package.__name__}.{name}\n   :members:\n"
                    "   :inherited-members: BaseEstimator, BaseException, dict, _MetadataRequester"
                )
            sections[subject] += f"\n```{{eval-rst}}\n{directive}\n```\n"
    return "".join(sections.values())


GENERATED = {
    "README": navigation,
    "protocols/README": protocol_pages,
    "docs/commands": lambda: command_list() + commands(),
    "docs/python": python_names,
}


def extend_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page in GENERATED:
        source[0] += GENERATED[page]()


def skip_member(app: Sphinx, kind: str, name: str, *_: object) -> bool | None:
    """Leave out the methods that scikit-learn adds for its routing of arguments."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def keep_colons(app: Sphinx, kind: str, name: str, value: Any, _: Any, lines: list[str]) -> None:
    """Give a property an empty type, or Napoleon takes all before its first colon for one."""
    if kind in ("property", "attribute") and lines:
        lines[0] = f": {lines[0]}"


def argument_entries(cls: type) -> dict[str, str]:
    """Return what a class's docstring says of each argument, then what the one it names says."""
    text = inspect.getdoc(cls)
    entries = {found[1]: found[0] for found in ARGUMENT.finditer(text)}
    if refers := REFERS.search(text):
        for name, entry in argument_entries(getattr(securefair, refers[1])).items():
            entries.setdefault(name, entry)
    return entries


def list_arguments(app: Sphinx, kind: str, name: str, value: Any, _: Any, lines: list[str]) -> None:
    """Where a class refers to another for its other arguments, describe them in place."""
    text = "\n".join(lines)
    if kind == "class" and REFERS.search(text):
        taken = inspect.signature(value).parameters
        entries = [entry for key, entry in argument_entries(value).items() if key in taken]
        lines[:] = "\n".join([text.partition("\nArgs:")[0], "Args:", *entries, ""]).split("\n")


def hide_constructor(app: Sphinx, kind: str, name: str, value: Any, *_: Any) -> Any:
    """Show a result's class without arguments, since users do not construct it."""
    if kind == "class" and issubclass(value, Result) and not hasattr(value, "fit"):
        return "", None
    return None


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write LaTeX as MathML, which browsers typeset without a script or a download."""
    block = isinstance(node, nodes.math_block)
    mathml = to_mathml(node.astext(), display="block" if block else "inline")
    if "\\" in mathml:
        logging.getLogger(__name__).warning("unknown LaTeX command", location=node)
    writer.body.append(f'<div class="formula">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", extend_page)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    app.connect("autodoc-process-docstring", list_arguments, priority=0)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("build-finished", write_index)
