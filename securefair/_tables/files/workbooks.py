"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections import Counter, defaultdict
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineWorkbook

from securefair._tables import files
from securefair._tables.cells import check_shape
from securefair._tables.columns import spelling
from securefair._tables.columns.numerals import Notation, mark_in
from securefair._tables.files import Allowance, Cells, Column, Request, Row, text_cells

_CELL_BYTES = 40  # calamine's and Python's, for each cell of a sheet's rectangle, empty or not
_LONG_TEXT = 200
_FAR_CELL = "Delete the cells that stand far from the table, or save the sheet as CSV."
_FORMULA = re.compile(
    rb'<c r="([A-Z]+)([0-9]+)"([^>]*)>\s*<f\b[^>]*?(?:/>|>[^<]*</f>)\s*(?:<v>([^<]*)</v>)?'
)
_ODS_ROW = re.compile(rb"<table:table-row\b([^>]*)>(.*?)</table:table-row>", re.DOTALL)
_ODS_CELL = re.compile(rb"<table:table-cell\b([^>]*?)(?:/>|>(.*?)</table:table-cell>)", re.DOTALL)

# By a column's position: the rows, from 1, of its formulas without values, and its padded digits.
Remarks = tuple[dict[int, list[int]], dict[int, int]]


def read_workbook(data: bytes, request: Request) -> Cells:
    """Return one sheet's table as text, and beside it the values of its numeric cells."""
    request.warn_of_unused("a workbook", "sheet", "header_line")
    remedy = "Remove any password, and save it again as .xlsx or CSV."
    with files.refusing(f"{request.source} is not a readable workbook", remedy):
        remarks = _inspect(data, request.source, request.sheet)
        name, rows = _chosen_sheet(data, request)
    check_shape(request.source, columns=len(rows[0]) if rows else 0)
    header, above = files.find_header(_sample(rows, request), request)
    # Numeric cells are spelled with the mark of the numbers that were stored as text.
    typed = {cell for row in rows[above : above + 5000] for cell in row if isinstance(cell, str)}
    mark = request.decimal or mark_in(typed)
    uncomputed, padding = remarks.get(name, ({}, {}))
    columns = {
        at: Column(
            text_cells(pa.array([_spelled(cell, mark or ".") for cell in cells], pa.string())),
            np.array([cell if type(cell) in (int, float) else np.nan for cell in cells], float),
            [row for row in uncomputed.get(at, ()) if row > above],
            padding.get(at, 0),
        )
        for at, cells in enumerate(zip(*rows[above:], strict=True))
    }
    index = pd.RangeIndex(above + 1, len(rows) + 1, name="row")
    names = list(header) or [""] * len(columns)
    return Cells(names, columns, index, Notation(request.decimal, mark))


def _sample(rows: list[list[Any]], request: Request) -> dict[int, Row]:
    return request.sample(enumerate((list(map(spelling, row)) for row in rows), 1))


def _spelled(cell: object, mark: str) -> str:
    if isinstance(cell, float):
        # Beyond 2⁵³ the digits are not the typed ones, and the exponent shows it.
        return (spelling(cell) if abs(cell) < 2**53 else repr(cell)).replace(".", mark)
    return spelling(cell)


def _chosen_sheet(data: bytes, request: Request) -> tuple[str, list[list[Any]]]:
    """Return the named sheet, or else the one that holds a table with the wanted columns."""
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = book.sheet_names
    if request.sheet is not None:
        names = [request.choose("sheet", dict.fromkeys(names, 0))]
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}

    def score(rows: list[list[Any]]) -> tuple[int, bool]:
        top = _sample(rows, request).values()
        is_table = sum(sum(map(bool, row)) > 1 for row in top) > 1
        return max(map(request.named_in, top), default=0), is_table

    scores = {name: score(rows) for name, rows in sheets.items() if rows}
    name = request.choose("sheet", scores) if scores else names[0]
    return name, sheets[name]


def _inspect(data: bytes, source: str, only: str | None) -> dict[str, Remarks]:
    """Refuse a workbook that would swell in memory, and return the remarks on each .xlsx sheet.

    calamine tells none of this. The sheets are searched, not parsed, since each question concerns
    a few of their cells at most.
    """
    if not data.startswith(b"PK"):
        return {}
    allowance = Allowance(source, len(data))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        allowance.spend(sum(member.file_size for member in archive.infolist()))
        names = set(archive.namelist())

        def part(name: str) -> bytes:
            content = archive.read(name) if name in names else b""
            return content.replace(b"<x:", b"<").replace(b"</x:", b"</")

        if "content.xml" in names:
            _measure_ods(part("content.xml"), allowance)
        if "xl/workbook.xml" not in names:
            return {}
        book = archive.read("xl/workbook.xml")
        # A library that cannot calculate stores 0 for each formula, and asks Excel to redo them.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', book))
        lengths = list(map(len, re.split(rb"<si\b", part("xl/sharedStrings.xml"))[1:]))
        paddings = _paddings(archive.read("xl/styles.xml")) if "xl/styles.xml" in names else {}
        remarks = {}
        for name, path in _sheet_paths(book, part("xl/_rels/workbook.xml.rels")).items():
            if only in (None, name):
                sheet = part(path)
                _measure(sheet, lengths, allowance)
                remarks[name] = _uncomputed(sheet, stale), _padded(sheet, paddings)
        return remarks


def _sheet_paths(book: bytes, relations: bytes) -> dict[str, str]:
    targets = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(relations)}
    paths = {}
    for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = targets.get(link, "")
        paths[sheet.get("name", "")] = target[1:] if target.startswith("/") else f"xl/{target}"
    return paths


def _position(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1])) - 1


def _measure(sheet: bytes, lengths: list[int], allowance: Allowance) -> None:
    end = max(sheet.rfind(b"</v>"), sheet.rfind(b"</is>"), 0)
    last = re.match(rb'<c r="[A-Z]+([0-9]+)', sheet[max(sheet.rfind(b'<c r="', 0, end), 0) : end])
    far = set(re.findall(rb'<c r="([A-Z]{2,3})[0-9][^>]*(?<!/)>', sheet))
    width = max(map(_position, far), default=0) + 1
    allowance.spend(_CELL_BYTES * width * int(last[1] if last else 0), _FAR_CELL)
    if max(lengths, default=0) > _LONG_TEXT:  # a shared text is copied into each cell that has it
        uses = Counter(re.findall(rb't="s"[^>]*>\s*<v>([0-9]+)', sheet))
        allowance.spend(
            sum(n * lengths[int(at)] for at, n in uses.items() if int(at) < len(lengths))
        )


def _measure_ods(content: bytes, allowance: Allowance) -> None:
    def repeats(attributes: bytes) -> int:
        found = re.search(rb'-repeated="([0-9]+)', attributes)
        return int(found[1]) if found else 1

    for attributes, row in _ODS_ROW.findall(content):
        if b"-repeated=" in attributes + row and b"value-type" in row:
            cells = _ODS_CELL.findall(row)
            size = sum(repeats(a) * (_CELL_BYTES + len(t)) for a, t in cells if b"value-type" in a)
            allowance.spend(repeats(attributes) * size)


def _uncomputed(sheet: bytes, stale: bool) -> dict[int, list[int]]:
    if b"<f" not in sheet:
        return {}
    empty, zero, computed = defaultdict(list), defaultdict(list), set()
    for letters, row, attributes, value in _FORMULA.findall(sheet):
        if not value and b't="str"' not in attributes:  # the empty text is a value
            empty[letters].append(int(row))
        elif value == b"0" and stale:
            zero[letters].append(int(row))
        else:
            computed.add(letters)
    for letters in set(zero) - computed:
        empty[letters] += zero[letters]
    return {_position(letters): rows for letters, rows in empty.items()}


def _paddings(styles: bytes) -> dict[int, int]:
    """Return the digits of each cell style whose number format is like `000000`."""
    root = ElementTree.fromstring(styles)
    digits = {}
    for number_format in root.iterfind("{*}numFmts/{*}numFmt"):
        code = re.sub(r'"[^"]*"|\\.|\[[^]]*]', "", number_format.get("formatCode", ""))
        if re.fullmatch(r"[-0# /]*", code := code.split(";")[0]) and code.count("0") > 1:
            digits[number_format.get("numFmtId")] = code.count("0")
    used = [style.get("numFmtId") for style in root.iterfind("{*}cellXfs/{*}xf")]
    return {at: digits[name] for at, name in enumerate(used) if name in digits}


def _padded(sheet: bytes, paddings: dict[int, int]) -> dict[int, int]:
    if not paddings:
        return {}
    styled = set(re.findall(rb'<c r="([A-Z]+)[0-9]+"[^>]*? s="([0-9]+)"', sheet))
    return {_position(column): paddings[int(at)] for column, at in styled if int(at) in paddings}
