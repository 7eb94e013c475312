"""What every task returns: one result, which JSON, a terminal and a notebook all render."""

import html
import io
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

from securefair._base.text import Block, Table, cell_text, visible


class Result(ABC):
    """The base of the public results."""

    @abstractmethod
    def _fields(self) -> dict[str, Any]:
        """Return the fields of --json."""

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """Return the paragraphs and tables that a reader gets."""

    def to_dict(self) -> dict[str, Any]:
        """Return what the command prints with --json."""
        return strict_json(self._fields())

    def summary(self) -> str:
        """Return what the command prints for a reader."""
        text = io.StringIO()
        print_blocks(self._blocks(), text)
        return text.getvalue().rstrip()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return blocks_as_html(self._blocks())


@dataclass(frozen=True, repr=False)
class Stated(Result):
    """A result whose task has worded it already."""

    _facts: dict[str, Any]
    _summary: list[Block]

    def _fields(self) -> dict[str, Any]:
        return self._facts

    def _blocks(self) -> list[Block]:
        return self._summary


def strict_json(value: Any) -> Any:
    """Return `value` as strict JSON holds it: no NumPy types, and null for ∞ and NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plain(text: object) -> str:
    """Return `text` with the characters that steer a terminal spelled out."""
    return visible(str(text)).replace("−", "-")


def print_blocks(blocks: Sequence[Block], stream: IO[str]) -> None:
    """Print paragraphs and tables."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as Drawn

    console = Console(file=stream, force_jupyter=False, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    for block in blocks:
        if isinstance(block, str):
            console.print(plain(block), soft_wrap=True)
            continue
        table = Drawn(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for name, numeric in zip(block.header, block.numeric_columns(), strict=True):
            table.add_column(plain(name), justify="right" if numeric else "left", overflow="fold")
        for row in block.rows:
            table.add_row(*(plain(cell_text(value)) for value in row))
        console.print(f"\n{plain(block.caption)}", style="bold", soft_wrap=True)
        console.print(table)
        console.print()


def blocks_as_html(blocks: Sequence[Block]) -> str:
    """Return paragraphs and tables for a notebook. Users' text is escaped."""

    def tagged(tag: str, *values: object) -> str:
        return "".join(f"<{tag}>{html.escape(cell_text(value))}</{tag}>" for value in values)

    def table(block: Table) -> str:
        rows = [tagged("th", *block.header), *(tagged("td", *row) for row in block.rows)]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table>{tagged('caption', block.caption)}{body}</table>"

    return "".join(tagged("p", each) if isinstance(each, str) else table(each) for each in blocks)
