"""A small file that would fill the memory is refused before it does."""

import gzip
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

SCRIPT = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import securefair as sf
for path in sys.argv[1:]:
    try:
        print(path, sf.read_table(path).shape)
    except sf.InputError as error:
        print(error)
"""


def gzipped(start, unit, megabytes):
    return gzip.compress(start) + gzip.compress(unit * (10**7 // len(unit))) * (megabytes // 10)


def parquet(table):
    pq.write_table(table, content := io.BytesIO(), store_schema=False, compression="zstd")
    return content.getvalue()


def repeated(text, rows):
    cells = pa.DictionaryArray.from_arrays(pa.repeat(0, rows), [text])
    return parquet(pa.table({"note": cells}))


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "age", 1
    book.save(content := io.BytesIO())
    return content.getvalue()


def shared_text():
    with xlsxwriter.Workbook(content := io.BytesIO(), {"in_memory": True}) as book:
        sheet, text = book.add_worksheet(), "x" * 32_000
        for row in range(10_000):
            sheet.write_string(row, 0, text)
    return content.getvalue()


def repeated_rows():
    content = io.BytesIO()
    with (
        zipfile.ZipFile(Path(__file__).with_name("book.ods")) as old,
        zipfile.ZipFile(content, "w") as new,
    ):
        for name in old.namelist():
            repeat = b'<table:table-row table:number-rows-repeated="1000000">'
            new.writestr(name, old.read(name).replace(b"<table:table-row>", repeat))
    return content.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_each_is_refused_by_its_limit_under_a_cap_of_4_gb(saved):
    files = {
        "a cell of 20 MB": gzipped(b"a,b\n1,", b"x", 20),
        "rows of 10 GB": gzipped(b"a,b\n", b"1,north\n", 10_000),
        "blank lines": gzipped((b"1," * 500 + b"1\n") * 3, b"\n", 10) + gzip.compress(b"1"),
        "a long value repeated": repeated("x" * 90_000, 100_000),
        "a huge value": repeated("x" * 1_000_000, 3),
        "constant columns": parquet(pa.table({f"c{at}": pa.nulls(10**7) for at in range(5)})),
        "a far cell": far_cell(),
        "a shared text": shared_text(),
        "repeated rows": repeated_rows(),
    }
    paths = [saved(content, name) for name, content in files.items()]
    done = subprocess.run([sys.executable, "-c", SCRIPT, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, line in zip(paths, done.stdout.splitlines(), strict=True):
        assert line.startswith(str(path)) and "limit" in line
