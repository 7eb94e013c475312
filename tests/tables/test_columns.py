"""Numbers, levels, identifiers and missing values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from securefair import InputError, read_table
from securefair._tables.columns.identifiers import identifiers, why_unmatched
from securefair._tables.columns.levels import group_levels, level_key, level_positions, levels
from securefair._tables.columns.values import aligned, as_frame, complete_rows, is_factor, numbers
from securefair._tables.files.reading import load_table


def column(*cells):
    return pd.Series(cells, name="x", dtype="str")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12%", "12.3 %", "0"], [0.12, 0.123, 0]),
        (["$67,349", "$0", "946"], [67349, 0, 946]),
        (["1.234 €", "12 €"], [1234, 12]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,234"], [1.234, 0.234]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1'234.5", "1,23,456.5"], [1234.5, 123456.5]),
        (["(5)", "5-", "-$5", "$-5", "+5"], [-5, -5, -5, -5, 5]),
        (["1,5E-3", "2e2"], [0.0015, 200]),
        (["1", "n/a", "NULL", "?", " ", None], [1, *[np.nan] * 5]),
        (["Yes", "no", "TRUE", None], [1, 0, 1, np.nan]),
        (["Y", "n", "NA"], [1, 0, np.nan]),
        (["Oui", "Non"], [1, 0]),
        ([" $ -   ", "$-", "$ 1,200.50", "$ (3.00)"], [0, 0, 1200.5, -3]),
        (["- €", "1.200,- €", "12,-"], [0, 1200, 12]),
        (["R 12,345.00", "R 950.00", "-R 5.50"], [12345, 950, -5.5]),
        (["Rp 1.500.000", "Rp 950"], [1_500_000, 950]),
        (["1 200 Kč", "950 Kč"], [1200, 950]),
        (["₺12,50"], [12.5]),
    ],
)
def test_numbers_as_people_write_them(cells, values):
    np.testing.assert_array_equal(numbers(column(*cells)), values)


@pytest.mark.parametrize(
    "stray", ["oops", "#DIV/0!", "-", "1,5", "1.2.3", "1 2", "(5", "--5", "0x1A", "5%%", "yes"]
)
def test_a_stray_among_numbers_is_named_and_never_makes_a_factor(stray):
    cells = column("1.5", "2.5", stray, "3.5")
    assert not is_factor(cells)
    with pytest.raises(InputError, match=r"'x'.*\(row 2\)") as error:
        numbers(cells)
    assert repr(stray) in str(error.value)


@pytest.mark.parametrize("cells", [["$1", "$2", "€3"], ["1%", "2%", "3"]])
def test_mixed_units_are_refused(cells):
    with pytest.raises(InputError, match=r"\(row 2\)"):
        numbers(column(*cells))


def test_infinite_values_are_refused(saved):
    for cells in (["1", "inf"], ["$1", "-Infinity"], ["1", "1e999"]):
        with pytest.raises(InputError, match="infinite in line 3"):
            numbers(load_table(saved("\n".join(["x", *cells])))["x"])


@pytest.mark.parametrize(
    ("text", "by_point", "by_comma"),
    [('x,n\n"1,234",1\n12,2\n', 1234, 1.234), ("x;n\n1.234;1\n12;2\n", 1.234, 1234)],
)
def test_an_ambiguous_column_names_the_flag_that_settles_it(saved, text, by_point, by_comma):
    path = saved(text)
    assert not is_factor(read_table(path)["x"])
    with pytest.raises(InputError, match=r"ambiguous: '1.234' \(line 2\).*decimal="):
        numbers(load_table(path)["x"])
    assert read_table(path, decimal=".")["x"][0] == by_point
    assert read_table(path, decimal=",")["x"][0] == by_comma


def test_other_columns_settle_the_decimal_mark(saved):
    assert read_table(saved("x;y\n1,234;0,5\n"))["x"][0] == 1.234
    assert read_table(saved("x;y\n1,234;0.5\n"))["x"][0] == 1234
    assert read_table(saved("x,y\n1.234,5\n"))["x"][0] == 1.234


@pytest.mark.parametrize("at", [0, 300])
def test_one_slip_does_not_turn_thousands_into_decimals(saved, at):
    cells = [f"{value:,}" for value in range(1000, 1400)]
    cells[at] = "1,23"
    with pytest.raises(InputError, match=f"'1,23' .line {at + 2}"):
        read_table(saved("x;n\n" + ";1\n".join(cells) + ";1\n"), numeric=["x"])


@given(
    cents=st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
    unit=st.sampled_from(["{}", "${}", "{} €", "CHF {}"]),
)
def test_any_amount_reads_back_in_any_notation(cents, marks, unit):
    cells = [unit.format(f"{c / 100:,.2f}".translate(str.maketrans(",.", marks))) for c in cents]
    assert numbers(column(*cells)).tolist() == [c / 100 for c in cents]


def test_what_is_a_factor():
    assert is_factor(column("NA", "None"))
    assert is_factor(column("16-25", "26-39", "65+"))
    assert is_factor(column("100 kW", "125 kW"))
    assert is_factor(pd.Series([1, 2, 3]).astype(str))
    assert is_factor(pd.Series([1.5, 2.5]).astype("category"))
    assert not is_factor(pd.Series([1, 2], dtype=object))
    assert not is_factor(pd.Series(range(5000)).astype(str))
    assert not is_factor(column(*[f"{weight} kg" for weight in range(500)]))
    assert not is_factor(column(*["nil"] * 900, *map(str, range(200))))


def test_spellings_merge_under_the_commonest():
    codes, names = levels(column("female ", "Male", "Female", "FEMALE", "Female", None, "?", "NA"))
    assert names == ["Female", "Male", "NA"]
    assert codes.tolist() == [0, 1, 0, 0, 0, -1, -1, 2]


def test_codes_match_across_types_and_sort_by_value():
    assert {level_key(value) for value in (1, 1.0, "1", " 1.0", "1,0", np.int8(1))} == {"1"}
    assert len({level_key(value) for value in ("1", "01", "10", "1,000")}) == 4
    assert levels(pd.Series([10.0, 2.0, -50.0, np.nan]))[1] == ["-50", "2", "10"]
    assert levels(column("zone 10", "zone 2"))[1] == ["zone 2", "zone 10"]


def test_too_many_levels_are_refused():
    with pytest.raises(InputError, match="2,001 levels, and the limit is 2,000"):
        levels(column(*[f"p{at}" for at in range(2001)]))


def test_identifiers():
    assert identifiers(column("007", " a ", "1E5")) == ["007", "a", "1E5"]
    assert identifiers(pd.Series([2**62 + 1])) == [str(2**62 + 1)]
    assert identifiers(pd.Series([7.0])) == ["7"]
    with pytest.raises(InputError, match="no identifier in row 1"):
        identifiers(column("a", None))
    with pytest.raises(InputError, match="lost digits"):
        identifiers(pd.Series([1e18]))


def test_missing_values_are_counted_per_column(saved, warned):
    frame = load_table(saved("age,cover\n1,None\nNone,A\n3,?\n,B\n5,null\n"))
    with pytest.raises(
        InputError, match=r"2 in 'age' \(lines 3, 5\); 1 in 'cover'.*missing='drop'"
    ):
        complete_rows(frame, ["age", "cover"])
    assert complete_rows(frame, ["age", "cover"], "drop").tolist() == [1, 0, 0, 0, 1]
    assert "Left out 3 of 5 rows" in warned[0]


def test_na_is_a_level_among_codes_that_are_declared_a_factor():
    frame = pd.DataFrame({"zone": column("1", "2", "NA")})
    assert complete_rows(frame, ["zone"], factors=["zone"]).all()


def test_adult_has_its_published_number_of_complete_rows(real_data):
    frame = read_table(real_data("adult.csv.gz"))
    assert complete_rows(frame, frame.columns, "drop").sum() == 45_222


def test_series_are_paired_by_index_and_arrays_by_position():
    frame = pd.DataFrame({"a": [0, 0]}, index=[2, 0])
    assert aligned(pd.Series([10, 11, 12]), frame, "y").tolist() == [12, 10]
    assert aligned([10, 11], frame, "y").to_dict() == {2: 10, 0: 11}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.Series([1, 2], index=[1, 5]), "lacks the table's row 0"),
        (pd.Series([1, 2], index=[1, 1]), "repeats"),
        (pd.Series([1, 2, 3]), "cannot be trusted"),
        ([1, 2, 3], "one value for each row"),
    ],
)
def test_values_that_cannot_be_paired_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        aligned(values, pd.DataFrame({"a": [0, 0]}), "y")


def test_as_frame():
    assert list(as_frame(np.ones((2, 2)))) == ["x0", "x1"]
    with pytest.raises(InputError, match="two columns named '1'"):
        as_frame(pd.DataFrame([[1, 2]], columns=[1, "1"]))
    with pytest.raises(InputError, match="read_table"):
        as_frame("policies.csv")


def test_a_column_is_found_in_other_letter_case_if_only_one_fits(saved):
    assert list(as_frame(pd.DataFrame({"AGE": [1]}), ["age"])) == ["age"]
    assert list(as_frame(pd.DataFrame({"AGE": [1], "Age": [2]}), ["age"])) == ["AGE", "Age"]
    assert read_table(saved("AGE,b\n1,2\n"), columns=["age"]).to_dict("list") == {"age": [1]}
    assert read_table(saved("AGE,age\n1,2\n"), columns=["age"])["age"][0] == 2
    with pytest.raises(InputError, match="no column 'age'"):
        read_table(saved("AGE,Age\n1,2\n"), columns=["age"])


@pytest.mark.parametrize("cells", [["950", "12.500", "28.000"], ["$12.500", "$28.125"]])
def test_what_may_be_thousands_is_not_taken_for_decimals(saved, cells):
    path = saved("x,share\n" + "".join(f"{cell},0.5\n" for cell in cells))
    with pytest.raises(InputError, match="ambiguous"):
        numbers(load_table(path, columns=["x"])["x"])
    assert 12_500 in read_table(path, decimal=",")["x"].tolist()


def test_a_number_among_python_objects_does_not_settle_how_text_is_written():
    assert numbers(pd.Series([0.5, "950 €", "12.500 €"])).tolist() == [0.5, 950, 12_500]


def test_amounts_are_no_factor_in_any_currency(saved):
    amounts = 1000 + 37.5 * np.arange(40)
    path = saved("x;n\n" + "".join(f"R {amount:,.2f};1\n" for amount in amounts))
    assert read_table(path)["x"].tolist() == amounts.tolist()
    unknown = column(*(f"Xy {amount:,.2f}" for amount in amounts))
    assert not is_factor(unknown)
    with pytest.raises(InputError, match=r"'Xy 1,000.00' \(row 0\)"):
        numbers(unknown)
    for form in ("R{}", "R {}", "zone {}", "R{:03}"):
        assert is_factor(column(*map(form.format, range(120))))
    assert is_factor(column(*["R 1,000", "R 2,500", "R 5,000"] * 9))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", None]
)
def test_dates_of_birth_are_named_as_dates(form):
    born = pd.Series(pd.date_range("1950-01-01", periods=300, freq="53D"), name="born")
    born = born if form is None else born.dt.strftime(form)
    assert not is_factor(born)
    with pytest.raises(InputError, match=r"'born' holds dates.*age in years"):
        numbers(born)
    assert is_factor(pd.concat([born[:8]] * 40))


def test_short_floats_are_the_decimals_that_were_typed():
    assert numbers(pd.Series([1.6, 2**25], dtype="float32")).tolist() == [1.6, 2**25]
    assert levels(pd.Series([1.6], dtype="float32"))[1] == ["1.6"]


def test_codes_that_differ_in_a_last_zero(saved, warned):
    assert levels(column("4.10", "4.1", "4.2"))[1] == ["4.1", "4.10", "4.2"]
    assert level_positions(["4.10", "4.1"], ["4.1", "4.10"]).tolist() == [1, 0]
    assert level_positions(["4.10", "4.1"], ["4.1", "4.2"]).tolist() == [-1, 0]
    assert levels(load_table(saved("x\n4.1\n4.10\n"))["x"])[1] == ["4.1", "4.10"]
    assert not warned
    assert level_positions(["1.5"], ["1.25", "1.50"]).tolist() == [1]
    assert read_table(saved("x\n4.1\n4.10\n"))["x"].tolist() == [4.1, 4.1]
    assert "Took '1.5' for '1.50'" in warned[0] and "both '4.1' and '4.10'" in warned[1]


def test_an_outcome_in_other_words_is_settled_by_one_setting(saved):
    path = saved("x,zone\nSold,a\nlost,b\nSOLD,a\nNA,b\n")
    with pytest.raises(InputError, match="positive='Sold'"):
        read_table(path, numeric=["x"])
    frame = read_table(path, positive="sold")
    np.testing.assert_array_equal(frame["x"], [1, 0, 1, np.nan])
    assert frame["zone"].tolist() == list("abab")


@pytest.mark.parametrize(
    "names",
    [
        "F,M,Female,Male",
        "F,M,W",
        "F,M,Woman",
        "female,male,Frau,Mann",
        "Féminin,Feminin,Masculin",
        "0,1,F,M",
        "Y,N,0,1",
        "smoker,non-smoker,nonsmoker",
        "smoker,non-smoker,NS",
        "White,Black,W",
        "Hispanic,Hisp,Other",
    ],
)
def test_two_spellings_of_one_group_are_refused(names):
    cells = column(*names.split(","))
    with pytest.raises(InputError, match="Spell each group one way"):
        group_levels(cells)
    assert len(group_levels(cells, names.split(","))[1]) == len(cells)


@pytest.mark.parametrize(
    "names",
    [
        "F,M,X",
        "female,male,non-binary",
        "A+,A-,AB,B,O",
        "White,Black,Black Caribbean,Asian-Pac-Islander",
        "W,B,H,A,M",
        "1,10,11,other",
        "g0,g1,g10",
        "India,Indonesia,Niger,Nigeria",
    ],
)
def test_groups_that_differ_are_kept(names):
    assert sorted(group_levels(column(*names.split(",")))[1]) == sorted(names.split(","))


def test_na_is_missing_among_groups_unless_it_is_listed():
    cells = column("EU", "NA", "null", "Asia")
    assert group_levels(cells)[0].tolist() == [1, -1, -1, 0]
    assert group_levels(cells, ["Asia", "EU", "NA"])[0].tolist() == [1, 2, -1, 0]
    kept = complete_rows(cells.to_frame(), ["x"], "drop", not_factors=["x"], groups=["NA"])
    assert kept.tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    ("cell", "message"), [("NA", "no identifier"), ("1.23457E+17", "digits were lost")]
)
def test_what_many_people_share_is_no_identifier(cell, message):
    with pytest.raises(InputError, match=message):
        identifiers(column("7", cell))


@pytest.mark.parametrize(
    ("own", "theirs", "cause"),
    [
        ("{}", "{:04}", "lost leading zeros"),
        ("{:04}", "{}", "collector's file may have lost"),
        ("{}.0", "{}.0", "end in .0"),
    ],
)
def test_identifiers_that_nearly_match_get_their_likely_cause(own, theirs, cause):
    people = range(930, 1930)
    if own == theirs:
        ids, known = [own.format(p) if p < 1000 else str(p) for p in people], map(str, people)
    else:
        ids, known = [own.format(p) for p in people], map(theirs.format, people)
    assert cause in why_unmatched(ids, np.isin(ids, list(known)))
    assert why_unmatched(ids, np.arange(1000) % 14 > 0) == ""
