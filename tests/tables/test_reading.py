"""Files as people save them give the clean file's table, or an error that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from securefair import InputError, read_table
from securefair._tables import cells as limits
from securefair._tables.columns.values import numbers
from securefair._tables.files import source as content
from securefair._tables.files.reading import load_table

TRUE = {"age": [19, 33, 61], "région": ["Nord", "NA", "Île"], "cost": [1234.5, 0.25, -7.0]}
CLEAN = "age,région,cost\n19,Nord,1234.5\n33,NA,0.25\n61,Île,-7\n"
FRENCH = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return packed.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(packed := io.BytesIO())
    return packed.getvalue()


ROWS = [list(TRUE), *map(list, zip(*TRUE.values(), strict=True))]
FORMS = {
    "clean": CLEAN,
    "semicolons with decimal commas": FRENCH,
    "semicolons with decimal points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs with decimal commas": FRENCH.replace(";", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": CLEAN.replace(",", "    "),
    "header by spaces, rows by tabs": HEADER.replace(",", "  ") + "\n" + BODY.replace(",", "\t"),
    "cp1252": CLEAN.encode("cp1252"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "decomposed accent in the header": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "title": "Motor book, 2026\n\n" + CLEAN,
    "padded title": "Motor book;;\nExported;2026-01-01;\n;;\n" + FRENCH,
    "two-row header": "Policy,,Claims\n" + CLEAN,
    "sep line": "sep=;\n" + FRENCH,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "padding": CLEAN.replace(",", " , "),
    "quotes after spaces": CLEAN.replace(",Nord", ', "Nord"'),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in the header": HEADER + ",\n" + BODY,
    "pandas index": pd.DataFrame(TRUE).to_csv(),
    "R names": '"age" "région" "cost"\n"1" 19 "Nord" 1234.5\n"2" 33 "NA" .25\n"3" 61 "Île" -7\n',
    "empty repeat of a column": HEADER + ",cost\n" + BODY.replace("\n", ",\n"),
    "totals": CLEAN + "Total,,1227.75\n",
    "note below": CLEAN + "\n(3 rows affected)\n",
    "dollars": 'age,région,cost\n19,Nord,"$1,234.50"\n33,NA,$0.25\n61,Île,($7.00)\n',
    "euros": "age;région;cost\n19;Nord;1\u00a0234,50 €\n33;NA;0,25 €\n61;Île;\u22127,00 €\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "parquet": pd.DataFrame(TRUE, index=[7, 3, 5]).to_parquet(),
    "workbook": workbook(book=ROWS),
    "workbook with notes": workbook(book=[*ROWS, [], ["Source: claims"], [], [None, "* in €"]]),
    "workbook, far down": workbook(cover=[["Motor"]], book=[["Title"], *[[]] * 400, *ROWS]),
    "far down": "Title\n" + "\n" * 400 + CLEAN,
    "padded notes": CLEAN + ",,\nSource: claims,,\n",
    "workbook with a cover": workbook(cover=[["Motor"]], book=[["Title"], [], *ROWS]),
    "workbook with numbers as text": workbook(book=[ROWS[0], ["19", "Nord", "1234,5"], *ROWS[2:]]),
}


@pytest.mark.parametrize("columns", [None, list(TRUE)], ids=["all", "named"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(saved, form, columns):
    assert read_table(saved(FORMS[form]), columns=columns).to_dict("list") == TRUE


REFUSALS = {
    "is empty": "\n \n",
    "header but no rows": HEADER,
    "line 5: the row has 2 cells and the table has 3.*cut short": CLEAN + "40,No",
    "line 5: the row has 1 cell ": CLEAN + "4",
    "line 3: the row has 4 cells.*quotation marks": CLEAN.replace("0.25", "0,25"),
    "line 2: the row has 4 cells": HEADER + "\n19,Nord,1,5\n20,Sud,2,5\n",
    "line 3: a quotation mark is not closed": CLEAN.replace("0.25", '"0.25'),
    "line 5: a quotation mark": CLEAN + '40,Sud,"1,2',
    "line 5: a cell is longer than the limit": CLEAN + f"40,{'x' * 100_001},1\n",
    "line 2: a cell is longer": CLEAN.replace("Nord", "x" * 200_000),
    "10,001 columns, and the limit is 10,000": "a" + ",a" * 10_000 + "\n1" + ",1" * 10_000,
    "damaged or cut short": gzip.compress(CLEAN.encode())[:-12],
    "is damaged or cut": workbook(book=ROWS)[:-200],
    "not a readable Parquet": FORMS["parquet"][:-20],
    "holds 2 files": zipped(one=CLEAN, two=CLEAN),
    "zero byte on line 5": CLEAN + "\0\0\0\0",
    "mixes UTF-8 with another": CLEAN.encode() + "1,Île,2\n".encode("cp1252"),
    "mixes UTF-8": CLEAN.encode("cp1252") + "1,Île,2\n".encode(),
    "neither UTF-8 nor Windows-1252": CLEAN.encode() + b"1,\x81,2\n",
    "is not a table": '{"format": "securefair-model"}',
    "more than one table.*'old', 'new'.*sheet": workbook(old=ROWS, new=ROWS),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_broken_file_is_refused_by_cause(saved, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(REFUSALS[message]))


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Could not read"):
            read_table(path)


def test_limits_on_rows_and_unpacked_size(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    assert len(read_table(saved(CLEAN))) == 3
    with pytest.raises(InputError, match="more than 3 rows"):
        read_table(saved(CLEAN + BODY))
    monkeypatch.setattr(content, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="which is the limit"):
        read_table(saved(gzip.compress(b"1" * 2000)))


def test_flags_settle_what_the_file_cannot(saved):
    polish = saved("city,n\nŁódź,1\n".encode("cp1250"))
    assert read_table(polish, encoding="cp1250")["city"][0] == "Łódź"
    unmarked = saved(CLEAN.encode("utf-16-be"))
    assert read_table(unmarked, encoding="utf-16-be").to_dict("list") == TRUE
    assert read_table(saved("a~b\n1~2\n"), delimiter="~")["b"][0] == 2
    assert read_table(saved(workbook(a=ROWS, b=ROWS[:2])), sheet="b")["age"].tolist() == [19]
    assert read_table(saved("2025,2026\n1,2\n"), header_line=1)["2026"][0] == 2
    assert read_table(saved("a,b\nc,d\n"), header_line=0)["column2"].tolist() == ["b", "d"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ({"encoding": "utf-99"}, "unknown encoding"),
        ({"encoding": "ascii"}, "cannot be read as 'ascii'"),
        ({"delimiter": ";;"}, "one character"),
        ({"decimal": ";"}, "decimal mark"),
        ({"header_line": 9}, "no header on line 9"),
        ({"columns": ["agee", "cots"]}, "Did you mean 'age'.*Did you mean 'cost'"),
    ],
)
def test_a_wrong_flag_is_refused(saved, flag, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(CLEAN), **flag)


def test_what_is_guessed_or_left_out_is_said(saved, warned):
    for form in ("cp1252", "totals", "note below", "workbook with a cover"):
        read_table(saved(FORMS[form]))
    assert read_table(saved("1,a\n2,b\n"))["column1"].tolist() == [1, 2]
    said = ["Windows-1252", "row of totals", "the note", "sheet 'book'", "no header"]
    assert all(words in warning for words, warning in zip(said, warned, strict=True))


def test_the_table_can_be_edited(saved):
    table = read_table(saved(CLEAN))
    table.loc[0] = [20, "Sud", 1.5]
    assert table.iloc[0].tolist() == [20, "Sud", 1.5]


def test_a_cover_named_total_is_a_policy(saved):
    assert len(read_table(saved("cover,cost\nBasic,1\nBasic,2\nTotal,9\n"))) == 3
    assert len(read_table(saved("cover,cost\nTotal,1\nBasic,2\nTotal,3\n"))) == 3


def test_rows_are_indexed_by_their_line(saved):
    assert load_table(saved("Title\n\na,b\n1,x\n\n2,y\n")).index.tolist() == [4, 6]
    assert load_table(saved('a,b\n1,"x\ny"\n2,z\n')).index.tolist() == [2, 4]


def test_a_row_that_is_empty_only_in_the_chosen_columns_is_kept(saved):
    assert read_table(saved("a,b\n1,x\n,y\n"), columns=["a"])["a"].isna().tolist() == [False, True]
    assert read_table(saved("a\n1\n\n2\n\n"))["a"].isna().tolist() == [False, True, False]


def test_one_column_is_not_split(saved):
    assert read_table(saved("bmi\n27,9\n30,1\n"), columns=["bmi"])["bmi"].tolist() == [27.9, 30.1]
    assert read_table(saved("home town\nNew York\n"))["home town"].tolist() == ["New York"]


def test_a_repeated_header_matters_only_if_it_is_used(saved):
    path = saved("a,b,b\n1,2,3\n")
    assert read_table(path, columns=["a"]).to_dict("list") == {"a": [1]}
    assert list(read_table(path)) == ["a", "b (1)", "b (2)"]
    with pytest.raises(InputError, match="2 different columns named 'b'"):
        read_table(path, columns=["b"])


def test_identifiers_are_kept_as_typed(saved):
    typed = ["007", "1E5", "1234567890123456789", "NA", "7.0"]
    path = saved("id,padded,long\n" + "".join(f"{cell},007,{typed[2]}\n" for cell in typed))
    frame = read_table(path, text=["id"])
    assert frame["id"].tolist() == typed
    assert (frame["padded"][0], frame["long"][0]) == ("007", typed[2])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_identifiers_that_are_unlike_prose_keep_their_spelling(saved, encoding):
    for word in ("ÉÀ", "ÄÖ12", "§", "µ", "½", "N°", "€", "×", "m²", "¿", "Ærø"):
        typed = [f"{word}{number}" for number in range(3)]
        content = "BMI,id\n" + "".join(f"20,{cell}\n" for cell in typed)
        assert read_table(saved(content.encode(encoding)), text=["id"])["id"].tolist() == typed


@pytest.mark.parametrize(
    ("form", "flag"),
    [
        ("clean", {"sheet": "book"}),
        ("workbook", {"delimiter": ";"}),
        ("workbook", {"encoding": "cp1250"}),
        ("parquet", {"header_line": 3}),
        ("clean", {"positive": "Sold"}),
    ],
)
def test_a_setting_that_cannot_take_effect_says_so(saved, warned, form, flag):
    assert read_table(saved(FORMS[form]), **flag).to_dict("list") == TRUE
    assert len(warned) == 1
    assert warned[0].startswith(next(iter(flag)))
    assert "has no effect" in warned[0]


def test_positive_can_name_a_code_of_the_outcome_alone(saved):
    path = saved("sold,years\n1,1\n2,0.5\n")
    frame = load_table(path, numeric=["sold", "years"], outcomes=["sold"], positive="1")
    assert frame.to_dict("list") == {"sold": [1, 0], "years": [1, 0.5]}


def test_parquet_identifiers_keep_every_digit(saved):
    stored = pd.DataFrame({"id": pd.array([2**62 + 1, None], dtype="Int64")})
    assert read_table(saved(stored.to_parquet()), text=["id"])["id"][0] == str(2**62 + 1)


def test_only_a_column_that_is_used_causes_a_type_error(saved):
    path = saved("a,b\n1,2\n3,oops\n5,6\n")
    assert read_table(path, numeric=["a"])["a"].tolist() == [1, 3, 5]
    with pytest.raises(InputError, match=r"'b'.*'oops' \(line 3\)"):
        read_table(path, numeric=["b"])


@pytest.mark.parametrize(
    ("name", "shape", "column", "total"),
    [
        ("quebec_auto_semicolon_latin1.csv", (2000, 15), "cout", 2_447_905.26),
        ("car_claims_currency.csv", (1500, 27), "CLM_AMT", 2_286_311),
        ("seguro_unnamed_index.csv", (1338, 7), "costo", 88_779_124.953795),
        ("seguro_text_numbers.xlsx", (1341, 7), "custos_seguro", 17_755_824.990759),
        ("injury_claims_whitespace.txt", (769, 4), "amount", 6_026_776.13),
        ("sweden_tab_decimal_comma.txt", (63, 2), "column2", 6185.8),
        ("auto_collision_cp1252.csv", (32, 4), "ClaimCount", 8942),
        ("seguros_bom.csv", (4, 6), "imc", 111.9),
    ],
)
def test_files_from_the_wild(real_data, name, shape, column, total):
    path = real_data(f"wild/{name}")
    assert read_table(path).shape == shape
    values = numbers(read_table(path, columns=[column])[column])
    assert np.sum(values) == pytest.approx(total, rel=1e-12)


@settings(max_examples=150, suppress_health_check=list(HealthCheck))
@given(
    form=st.sampled_from(list(FORMS)),
    at=st.floats(0, 1),
    cut=st.integers(0, 40),
    insert=st.text(',;\t "\n\r-.0e', max_size=4),
)
def test_a_damaged_file_gives_a_table_or_a_clear_error(saved, form, at, cut, insert):
    data = saved(FORMS[form]).read_bytes()
    start = int(at * len(data))
    try:
        frame = read_table(saved(data[:start] + insert.encode() + data[start + cut :]))
    except InputError as error:
        assert str(error).endswith(".")
    else:
        assert len(frame) > 0
