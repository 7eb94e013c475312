"""`fit` and `price` on one book as people save it, and what they leave on disk."""

import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

FIT = "--target cost --features share,zone --reported group --keep-probability 1 --out m.json"


@pytest.fixture
def book(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "cost": random.integers(100_000, 900_000, 80) / 100,
            "share": random.integers(1, 99, 80) / 100,
            "zone": random.choice(["Genève", "NA"], 80),
            "group": ["F", "M"] * 40,
        }
    )


def text(frame, encoding="utf-8", **options):
    return frame.to_csv(**{"index": False, **options}).encode(encoding)


def workbook(frame):
    content = io.BytesIO()
    frame.to_excel(content, index=False, engine="xlsxwriter")
    return content.getvalue()


def euros(amount):
    return f"{amount:,.2f} €".replace(",", " ").replace(".", ",")


FORMS = {
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "tabs": lambda f: text(f, sep="\t"),
    "cp1252": lambda f: text(f, "cp1252"),
    "UTF-16": lambda f: text(f, "utf-16"),
    "byte-order mark": lambda f: text(f, "utf-8-sig"),
    "title and blank rows": lambda f: b"Motor book\n\n" + text(f).replace(b"M\n", b"M\n\n"),
    "unnamed index": lambda f: text(f, index=True),
    "dollars": lambda f: text(f.assign(cost=f.cost.map("${:,.2f}".format))),
    "euros": lambda f: text(f.assign(cost=f.cost.map(euros)), sep=";", decimal=","),
    "percentages": lambda f: text(f.assign(share=f.share.map("{:.0%}".format))),
    "gzip": lambda f: gzip.compress(text(f)),
    "xlsx": workbook,
    "parquet": lambda f: f.to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_mean_of_the_groups_least_squares(cli, book, form):
    x = np.column_stack([np.ones(80), book.share, book.zone == "NA"])
    fits = [np.linalg.lstsq(x[k::2], book.cost[k::2])[0] for k in (0, 1)]
    Path("book").write_bytes(FORMS[form](book))
    cli("fit", "book", *FIT.split())
    prices = cli("price", "book", "--model", "m.json", "--out", "-").out
    assert_allclose(pd.read_csv(io.StringIO(prices)).price, x @ np.mean(fits, axis=0))


def test_an_ambiguous_amount_names_the_flag_that_settles_it(cli, book):
    whole = book.assign(cost=book.cost.map("{:,.0f}".format), share=book.index)
    Path("book").write_bytes(text(whole, sep=";"))
    assert "--decimal" in cli("fit", "book", *FIT.split(), code=2).err
    cli("fit", "book", *FIT.split(), "--decimal", ".")
    priced = cli("price", "book", "--model", "m.json", "--balance", "--out", "p.csv", "--json")
    assert priced.json["mean_price"] == pytest.approx(book.cost.mean(), abs=0.5)


def test_an_identifier_that_looks_like_a_formula_stays_text(cli, book):
    Path("book").write_bytes(text(book.assign(id=["=1+1", "-5", "@a", "+x"] * 20)))
    cli("fit", "book", *FIT.split())
    lines = cli("price", "book", "--model", "m.json", "--id", "id", "--out", "-").out.splitlines()
    assert [line.split(",")[0] for line in lines[1:5]] == ["'=1+1", "-5", "'@a", "'+x"]


def test_a_failed_run_leaves_the_earlier_files_whole(cli, book):
    runs = [f"fit book {FIT}", "price book --model m.json --out p.csv"]
    Path("book").write_bytes(text(book))
    for words in runs:
        cli(*words.split())
    Path("book").write_bytes(text(book.assign(share=book.share.mask(book.index == 79))))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for words in runs:
        cli(*words.split(), code=2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
