"""Typed formats give what CSV gives, or a refusal that says why not."""

import datetime as dt
import decimal
import gzip
import io
import pickle
import sqlite3
import struct
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import securefair as sf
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
        (pa.array(pd.Series(pd.interval_range(0, 1))), "(0, 1]"),
        (pa.array(['{"a": 1}'], pa.json_()), '{"a": 1}'),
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


def r_vector(values, **attributes):
    """A vector or a list as saveRDS writes it."""

    def word(text):
        size = -1 if text is None else len(text)
        return struct.pack(">ii", 9, size) + (text or "").encode()

    if isinstance(values, np.ndarray):
        kind, code = (13, ">i4") if values.dtype.kind == "i" else (14, ">f8")
        body = values.astype(code).tobytes()
    elif isinstance(values[0], bytes):
        kind, body = 19, b"".join(values)
    else:
        kind, body = 16, b"".join(map(word, values))
    head = struct.pack(">ii", kind | 0x200 * bool(attributes), len(values))
    pairs = [struct.pack(">ii", 0x402, 1) + word(k) + v for k, v in attributes.items()]
    return head + body + b"".join(pairs) + struct.pack(">i", 254) * bool(pairs)


def r_object(values, *classes, **attributes):
    return r_vector(values, **attributes, **{"class": r_vector(classes)})


def save_r(path, book, labels):
    rows = len(book)
    codes = r_vector(np.array([*labels], float), names=r_vector([*labels.values()]))
    ones, refused = np.ones(rows), np.array([999.0])
    columns = {
        "zone": r_object(book.zone.to_numpy(float), "haven_labelled", labels=codes),
        "age": r_object(book.age.to_numpy(), "haven_labelled_spss", na_values=r_vector(refused)),
        "claims": r_vector(book.claims.to_numpy()),
        "day": r_object(ones, "Date"),
        "moment": r_object(ones, "POSIXct", tzone=r_vector(["Nowhere/Known"])),
        "span": r_object(ones, "difftime", units=r_vector(["days"])),
        "scaled": r_vector(ones, dim=r_vector(np.array([rows, 1]))),
        "matrix": r_vector(np.ones(2 * rows), dim=r_vector(np.array([rows, 2]))),
        "fuel": r_object(np.full(rows, 2), "factor", levels=r_vector(["diesel", None])),
        "word": r_vector(["a"] * rows),
        # A fitted model holds the base namespace and unbound values.
        "list": r_vector([struct.pack(">i", 250 + 2 * (at % 2)) for at in range(rows)]),
    }
    about = {"names": r_vector([*columns]), "row.names": r_vector(np.array([-(2**31), -rows]))}
    frame = r_object([*columns.values()], "data.frame", **about)
    path.write_bytes(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + frame)


def save_labelled(path, book, labels):
    """Save a book whose age 999 is missing, with unused columns of each of its types."""
    pyreadstat = pytest.importorskip("pyreadstat")
    pytest.importorskip("rdata")
    others = {"word": "a", "moment": DAY, "flag": True}
    if path.suffix == ".rds":
        save_r(path, book, labels)
    elif path.suffix == ".sav":
        table = book.assign(**others, day=DAY.date(), time=dt.time(9))
        about = {"variable_value_labels": {"zone": labels}, "missing_ranges": {"age": [999]}}
        pyreadstat.write_sav(table, str(path), **about)
    else:
        table = book.replace({"age": {999: np.nan}}).assign(**others, day=np.float32(23_000))
        table.to_stata(path, write_index=False, version=118, value_labels={"zone": labels})
        before, _, after = path.read_bytes().rpartition(b"%9.0g")
        path.write_bytes(before + b"%td\0\0" + after)  # a date of Stata's default type
    return path


@pytest.mark.parametrize("ending", [".dta", ".sav", ".rds"])
@pytest.mark.parametrize(
    ("seed", "labelled", "term"),
    [(0, 3, "zone"), (1, 2, "C(zone)"), (2, 2, "zone"), (3, 3, "credibility(zone)")],
)
def test_a_labelled_table_gives_the_prices_of_its_csv(
    tmp_path, warned, ending, seed, labelled, term
):
    rng = np.random.default_rng(seed)
    labels = dict(enumerate(rng.permutation(["North", "City", "South"]).tolist()[:labelled], 1))
    zone, age = rng.integers(1, 4, 150), rng.integers(18, 80, 150).astype(float)
    book = pd.DataFrame({"zone": zone, "age": age, "claims": rng.poisson(zone**2 / 3)})
    book.loc[:4, "age"] = 999
    plain = book.replace({"age": {999: np.nan}, "zone": labels if labelled == 3 else {}})
    plain.to_csv(tmp_path / "book.csv", index=False)

    def fitted(path):
        table = read_table(path, columns=list(book))
        model = sf.FairGLM(formula=f"{term} + age", family="poisson", missing="drop", pooled=True)
        return model.fit(table[["zone", "age"]], table["claims"])

    exact = fitted(tmp_path / "book.csv").predict(plain[5:])
    model, book = fitted(save_labelled(tmp_path / f"book{ending}", book, labels)), book[5:]
    for rows in (book.zone > 0, book.zone < 3, book.zone == 3, rng.random(len(book)) < 0.05):
        part = read_table(save_labelled(tmp_path / f"part{ending}", book[rows], labels))
        np.testing.assert_allclose(model.predict(part), np.asarray(exact)[rows], rtol=1e-9)
    if "credibility" in term:  # a new code leaves the other quotes as they were
        quotes = pd.concat([book[:1].assign(zone=4), book])
        part = read_table(save_labelled(tmp_path / f"part{ending}", quotes, labels))
        np.testing.assert_allclose(np.asarray(model.predict(part))[1:], exact, rtol=1e-9)


def test_a_used_column_that_cannot_be_read_is_named(tmp_path):
    book = pd.DataFrame({"zone": [1], "age": [30.0], "claims": [0]})
    path = save_labelled(tmp_path / "book.rds", book, {1: "North"})
    assert read_table(path, columns=["scaled", "fuel"]).iloc[0].tolist() == [1, "NA"]
    with pytest.raises(InputError, match=r"Column 'matrix' .* holds a list or a matrix"):
        read_table(path, columns=["matrix"])
    path = save_labelled(tmp_path / "book.dta", book, {1: "North"})
    assert read_table(path, columns=["day"])["day"][0] == "2022-12-21"


def test_positive_names_a_value_label(tmp_path):
    book = pd.DataFrame({"zone": [0, 1, 1], "age": 30.0, "claims": 0})
    path = save_labelled(tmp_path / "book.sav", book, {0: "Sold", 1: "Lost", 2: "Open"})
    for word, outcome in {"sold": [1, 0, 0], "Lost": [0, 1, 1], "Open": [0, 0, 0]}.items():
        assert read_table(path, numeric=["zone"], positive=word)["zone"].tolist() == outcome
    with pytest.raises(InputError, match="Choose from 'Sold', 'Lost'"):
        read_table(path, numeric=["zone"], positive="Sould")


@pytest.mark.parametrize("encoding", ["latin-1", "L1", "mac_roman", "cp850", "utf_8"])
def test_any_name_of_an_encoding_that_python_knows(tmp_path, encoding):
    town, path = "Genève".encode(encoding), tmp_path / "book.xpt"
    book = pd.DataFrame({"town": ["Q" * len(town)], "x": [1.0]})
    pytest.importorskip("pyreadstat").write_xport(book, str(path))
    path.write_bytes(path.read_bytes().replace(b"Q" * len(town), town))
    assert read_table(path, encoding=encoding)["town"][0] == "Genève"
    assert read_table(path, columns=["x"])["x"][0] == 1


def test_an_identifier_is_spelled_as_in_csv_whatever_its_type(saved):
    wide = pa.array([decimal.Decimal(0), decimal.Decimal(70)], pa.decimal128(38, 10))
    index = pd.DataFrame({"y": [1, 2]}, index=pd.RangeIndex(0, 140, 70, name="x")).to_parquet()
    for data in (parquet([0.0, 70.0]), index, parquet(wide)):
        assert read_table(saved(data), text=["x"])["x"].tolist() == ["0", "70"]
        frame = load_table(saved(data), columns=[], text=["x"])
        assert (identifiers(frame["x"]), table_bytes(frame)) == (["0", "70"], b"x\n0\n70\n")
    assert former_spelling(identifiers(frame["x"])) == ["0E-10", "70.0000000000"]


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
