"""Typed formats give what CSV gives, or a refusal that says why not."""

import datetime as dt
import decimal
import gzip
import io
import pickle
import sqlite3
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from securefair import InputError, read_table
from securefair._tables.columns.identifiers import former_spelling, identifiers
from securefair._tables.columns.values import numbers
from securefair._tables.files.reading import load_table
from securefair._tables.files.writing import table_bytes

BOOK = pd.DataFrame({"id": ["007", "008", "009"], "zone": ["NA", "b", "b"], "x": [1.6, 2, 0.1]})
DAY = dt.datetime(2026, 1, 31)


def parquet(column, **options):
    pq.write_table(pa.table({"x": column}), content := io.BytesIO(), **options)
    return content.getvalue()


@pytest.mark.parametrize(
    ("column", "value"),
    [
        (pa.array([1.6], pa.float32()), 1.6),
        (pa.array(np.array([1.6], np.float16)), 1.6),
        (pa.array([7], pa.uint8()), 7),
        (pa.array([decimal.Decimal("1.60")]), 1.6),
        (pa.array([decimal.Decimal("1.60")], pa.decimal256(50, 2)), 1.6),
        (pa.array([b"P1"]), "P1"),
        (pa.array([b"1.6"]), 1.6),
        (pa.array([b"P1"], pa.large_binary()), "P1"),
        (pa.array([b"P1"], pa.binary(2)), "P1"),
        (pa.array([b"P1"]).dictionary_encode(), "P1"),
        (pa.array(["P1"]).dictionary_encode(), "P1"),
        (pa.array(["P1"], pa.large_string()), "P1"),
        (pa.array([DAY], pa.timestamp("ns", "UTC")), "2026-01-31"),
        (pa.array(pd.Series([DAY]).dt.tz_localize("Europe/Paris")), "2026-01-31"),
        (pa.array([DAY.replace(hour=9)], pa.timestamp("ms")), "2026-01-31 09:00:00"),
        (pa.array([DAY.date()], pa.date64()), "2026-01-31"),
        (pa.array([dt.time(9, 30)]), "09:30:00"),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), str(uuid.UUID(int=1))),
        (pa.array(pd.Series(pd.period_range("2026Q1", periods=1, freq="Q"))), "2026Q1"),
        (pa.array([True]), True),
    ],
    ids=lambda case: str(getattr(case, "type", "")),
)
def test_each_arrow_type_gives_what_csv_gives(saved, column, value):
    for columns in (None, ["x"]):
        assert read_table(saved(parquet(column)), columns=columns)["x"].tolist() == [value]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pa.array([dt.timedelta(365)]), "holds durations"),
        (pa.array([[1, 2]]), "lists or records"),
        (pa.array([{"a": "b"}]), "lists or records"),
        (pa.array([DAY]), "holds dates"),
    ],
)
def test_a_type_that_is_no_number_is_refused_only_where_one_is_needed(saved, column, message):
    path = saved(parquet(column))
    assert len(read_table(path)) == 1
    with pytest.raises(InputError, match=message):
        numbers(load_table(path, columns=["x"])["x"])


def test_text_under_each_encoding_of_parquet(saved):
    for encoding in ("PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"):
        data = parquet(["ab", None, "ac"], use_dictionary=False, column_encoding=encoding)
        assert read_table(saved(data))["x"].fillna("").tolist() == ["ab", "", "ac"]


def test_identifiers_in_bytes_keep_the_spelling_that_stored_labels_know(saved):
    frame = load_table(saved(parquet([b"P1"])), text=["x"])
    ids = identifiers(frame["x"])
    assert (ids, former_spelling(ids)) == (["P1"], ["b'P1'"])
    assert table_bytes(frame) == b"x\nP1\n"
    assert former_spelling(identifiers(pd.Series(["P1"]))) is None


def test_a_folder_of_parts_is_read_in_order(tmp_path):
    for at in range(12):
        pd.DataFrame({"x": [at]}).to_parquet(tmp_path / f"part.{at}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert read_table(tmp_path)["x"].tolist() == list(range(12))
    pd.DataFrame({"y": [0]}).to_parquet(tmp_path / "other.parquet")
    with pytest.raises(InputError, match="differ in their columns"):
        read_table(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta Lake"):
        read_table(tmp_path)


def test_folders_name_the_column_that_a_table_was_split_by(tmp_path):
    BOOK.to_parquet(tmp_path / "book", partition_cols=["zone"])
    assert read_table(tmp_path / "book", columns=list(BOOK)).to_dict() == BOOK.to_dict()


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_stata_spss_and_sas(tmp_path, kind):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
    write(BOOK.assign(start=DAY.date()), str(tmp_path / "book"))
    assert read_table(tmp_path / "book").to_dict() == BOOK.assign(start="2026-01-31").to_dict()
    (tmp_path / "cut").write_bytes((tmp_path / "book").read_bytes()[:150])
    with pytest.raises(InputError, match="not a readable data set"):
        read_table(tmp_path / "cut")


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_and_short_floats(tmp_path, version):
    pytest.importorskip("pyreadstat")
    frame = pd.DataFrame({"sold": pd.Categorical(["lost", "won"]), "x": np.float32([1.6, 2])})
    frame.to_stata(path := tmp_path / "book", write_index=False, version=version)
    assert read_table(path).to_dict("list") == {"sold": ["lost", "won"], "x": [1.6, 2]}
    assert read_table(path, numeric=["sold"])["sold"].tolist() == [0, 1]


def test_r(tmp_path):
    rdata = pytest.importorskip("rdata")
    frame = BOOK.astype({"id": object, "zone": object}).astype({"zone": "category"})
    rdata.write_rds(tmp_path / "one", frame)
    rdata.write_rda(tmp_path / "two", {"old": frame[:1], "new": frame}, compression="xz")
    assert read_table(tmp_path / "one").to_dict() == BOOK.to_dict()
    assert read_table(tmp_path / "two", sheet="new").to_dict() == BOOK.to_dict()
    with pytest.raises(InputError, match="data frames 'old', 'new'"):
        read_table(tmp_path / "two")


def r_text(*words):
    return [16, len(words), *(part for word in words for part in (262153, len(word), word))]


def r_attributes(**values):
    pairs = ([1026, 1, 262153, len(name), name, *value] for name, value in values.items())
    return [*(part for pair in pairs for part in pair), 254]


def test_the_dates_and_durations_of_r(saved):
    """R's text form of saveRDS, written out, since rdata cannot write these classes."""
    pytest.importorskip("rdata")
    days = (DAY - dt.datetime(1970, 1, 1)).days
    columns = {
        "day": [782, 2, days, "NA", *r_attributes(**{"class": r_text("Date")})],
        "moment": [
            *(782, 2, days * 86_400 - 3600, "NA"),
            *r_attributes(**{"class": r_text("POSIXct", "POSIXt")}, tzone=r_text("Europe/Paris")),
        ],
        "span": [
            782,
            2,
            365,
            1,
            *r_attributes(**{"class": r_text("difftime")}, units=r_text("days")),
        ],
    }
    about = {"names": r_text(*columns), "class": r_text("tbl_df", "data.frame")}
    parts = ["A", 2, 262915, 131840, 787, 3, *(part for c in columns.values() for part in c)]
    parts += r_attributes(**about, **{"row.names": [13, 2, "NA", -2]})
    frame = read_table(saved("".join(f"{part}\n" for part in parts)))
    for name in ("day", "moment"):
        assert frame[name].fillna("").tolist() == ["2026-01-31", ""]
    with pytest.raises(InputError, match="holds durations"):
        numbers(frame["span"])


def test_a_missing_extra_names_itself(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"of SAS.*\[formats\]"):
        read_table(saved(bytes(12) + b"\xc2\xea\x81\x60\xb3\x14"))


def test_other_formats_are_named(saved, tmp_path):
    BOOK.to_feather(tmp_path / "Feather")
    BOOK.to_json(tmp_path / "JSON")
    BOOK.to_html(tmp_path / "HTML")
    saved(gzip.compress(pickle.dumps(BOOK)), "pickle")
    saved(pa.compress(b"a,b\n1,2\n", "zstd", asbytes=True), "Zstandard")
    BOOK.to_sql("book", database := sqlite3.connect(tmp_path / "SQLite"))
    database.close()
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"it is .*{path.name}"):
            read_table(path)
