"""What is written reads back exactly, and stays text in a spreadsheet."""

import csv
import io

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from securefair import InputError, read_table
from securefair._tables.files.writing import table_bytes, write_table


def cells(frame):
    return list(csv.reader(io.StringIO(table_bytes(frame).decode(), newline="")))


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_floats_keep_full_precision(values):
    assert [float(row[0]) for row in cells(pd.DataFrame({"price": values}))[1:]] == values


@given(st.lists(st.text('ab ,;"\n\r\té').map("x{}".format), min_size=1))
def test_text_survives_quoting(values):
    assert [row[0] for row in cells(pd.DataFrame({"id": values}))[1:]] == values


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".csv.gz", ".xlsx", ".parquet", ".CSV"])
def test_every_format_reads_back(tmp_path, suffix):
    frame = pd.DataFrame({"id": ["007", "1E5", "1234567890123456789"], "price": [0.1, 1 / 3, -2.0]})
    write_table(frame, path := tmp_path / f"prices{suffix}")
    assert read_table(path, text=["id"]).to_dict("list") == frame.to_dict("list")


def test_formulas_stay_text_and_numbers_stay_numbers():
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "-1+1"]
    frame = pd.DataFrame({"=name": [*formulas, "-5", "+1.5e3", "a=b"]})
    written = [row[0] for row in cells(frame)]
    assert written == ["'=name", *[f"'{cell}" for cell in formulas], "-5", "+1.5e3", "a=b"]
    sheet = openpyxl.load_workbook(io.BytesIO(table_bytes(frame, ".xlsx"))).active
    assert [cell.value for cell in sheet["A"][:3]] == ["=name", "=1+1", "+A1"]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}


def test_missing_values_are_empty_cells_and_keep_their_row():
    assert cells(pd.DataFrame({"price": [1.0, None]})) == [["price"], ["1"], [""]]


def test_a_dash_is_standard_output(capfd):
    write_table(pd.DataFrame({"price": [1.5]}), "-")
    assert capfd.readouterr().out == "price\n1.5\n"


def test_a_refused_table_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "prices.xlsx").write_text("earlier")
    with pytest.raises(InputError, match="more than an Excel sheet holds"):
        write_table(pd.DataFrame({"price": range(1_048_576)}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
