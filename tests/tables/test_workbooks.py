"""Workbook formats that securefair reads but does not write. xlwt and odfpy made the samples."""

from pathlib import Path

import pytest

import securefair as sf


@pytest.mark.parametrize("name", ["book.xls", "book.ods"])
def test_text_dates_and_numbers_are_read(name):
    assert sf.read_table(Path(__file__).with_name(name)).to_dict("list") == {
        "policy": ["007", "008"],
        "start": ["2026-01-31", "2026-02-01"],
        "premium": [1234.5, 980.0],
    }
