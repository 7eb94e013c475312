"""List the public names and flags: python tests/promises/surface.py > tests/promises/surface.txt

Each line is one fact that users' programs may rely on. Add lines, and never remove one.
"""

import inspect
from operator import attrgetter

import click

import securefair
from securefair._base.result import Result
from securefair._cli import main


def parameters(name, function):
    signature = inspect.signature(function).parameters.values()
    given = [p for p in signature if p.name != "self" and p.kind != p.VAR_KEYWORD]
    yield f"{name}() needs {[p.name for p in given if p.default is p.empty]}"
    for place, p in enumerate(given):
        position = "" if p.kind == p.KEYWORD_ONLY else f" at {place}"
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"{name}({p.name}{position}{default})"


def names():
    core = [f"core.{name}" for name in securefair.core.__all__]
    for name in [*securefair.__all__, *core]:
        item = attrgetter(name)(securefair)
        if inspect.ismodule(item):
            continue
        if isinstance(item, type) and issubclass(item, BaseException):
            yield from (f"{name} is a {base.__name__}" for base in item.__mro__[1:-2])
            continue
        if not (isinstance(item, type) and issubclass(item, Result)):  # only we construct those
            yield from parameters(name, item)
        ours = [c for c in getattr(item, "__mro__", ()) if c.__module__.startswith("securefair")]
        members = {m for c in ours for m in vars(c) if not m.startswith(("_", "set_"))}
        for member in sorted(members):
            value = inspect.getattr_static(item, member)
            if inspect.isfunction(value):
                yield from parameters(f"{name}.{member}", value)
            else:
                yield f"{name}.{member}"


def flags(command=main, path="securefair"):
    context = click.Context(command)
    needed = [p.opts[0] for p in command.params if p.required]
    yield f"{path} needs {needed}"
    for p in command.params:
        for spelling in (*p.opts, *p.secondary_opts):
            choices = getattr(p.type, "choices", [""])
            yield from (f"{path} {spelling} {choice}".strip() for choice in choices)
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from flags(command.get_command(context, name), f"{path} {name}")


if __name__ == "__main__":
    print(*names(), *flags(), sep="\n")
