import json
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from securefair._base.errors import InputError, collect_warnings
from securefair._models.design.matrix import Design, design_inputs, formula_target, learn_design

STORED = Path(__file__).parents[1] / "stored" / "design-v1.json"


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": random.integers(18, 81, 400),
            "value": random.lognormal(9, 1, 400),
            "region": random.choice(["north", "south", "NA"], 400, p=[0.2, 0.5, 0.3]),
            "fuel": random.choice(["diesel", "petrol"], 400, p=[0.3, 0.7]),
            "group": random.integers(1, 5, 400),
        }
    )


def learn(frame, **settings):
    with collect_warnings(pass_on=False) as warnings:
        return learn_design(frame, **settings), " ".join(warnings)


def apply(design, frame):
    with collect_warnings(pass_on=False) as warnings:
        return design.matrix(frame), " ".join(warnings)


def fitted(matrix, target):
    matrix = matrix / np.abs(matrix).max(axis=0)
    return matrix @ np.linalg.lstsq(matrix, target)[0]


def test_features_are_named_and_coded_against_the_commonest_level(frame):
    design, warnings = learn(frame, features=["age", "region"])
    assert design.names == ["Intercept", "age", "region[NA]", "region[north]"]
    expected = np.c_[np.ones(400), frame.age, frame.region == "NA", frame.region == "north"]
    np.testing.assert_array_equal(design.matrix(frame), expected)
    assert design.factors["region"].base == "south"
    assert design.terms["region"].levels == {"NA": 2, "north": 3, "south": None}
    assert not warnings


def test_the_base_is_the_heaviest_level_with_claims_unless_one_is_chosen(frame):
    def base(**settings):
        return learn(frame, **settings)[0].factors["region"].base

    assert base(formula="region", weights=1.0 + 9 * (frame.region == "north")) == "north"
    assert base(formula="region", events=frame.region != "south") == "NA"
    assert base(formula="C(region, base='North')") == "north"
    assert base(formula="C(region, Treatment('NA'))") == "NA"


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ age + region * fuel", "age + region * fuel"),
        ("region:age + fuel", "region:age + fuel"),
        ("region / fuel", "region / fuel"),
        ("age + age:region", "age + age:region"),
        ("(age + region + fuel)^2", "(age + region + fuel)**2"),
        ("region:fuel + region:fuel:age", "region:fuel + region:fuel:age"),
        ("age:region + region:fuel", "age:region + region:fuel"),
        ("C(group) + np.log(value) + I((age + 1)^2)", "C(group) + np.log(value) + I((age + 1)**2)"),
        ("bs(age, df=6) * fuel", "bs(age, df=6) * fuel"),
        ("bs(age, knots=[30, 50], degree=2)", "bs(age, knots=[30, 50], degree=2)"),
        ("cr(age, df=5)", "cr(age, df=4, constraints='center')"),
        ("ns(age, knots=c(30, 50))", "cr(age, knots=[30, 50], constraints='center')"),
        ("poly(age, 3)", "age + I(age**2) + I(age**3)"),
        ("bands(age, [25, 40])", "I(age >= 25) + I(age >= 40)"),
        ("pd.cut(age, [0, 25, 40, np.inf])", "I(age > 25) + I(age > 40)"),
        ("bands(value, 2)", "I(value >= np.sort(value)[199])"),
        ("I(age >= 20 & age <= 40)", "I((age >= 20) & (age <= 40))"),
        ("I(20 <= age <= 40 or fuel == 'Diesel')", "I(age.between(20, 40) | (fuel == 'diesel'))"),
        ("I(group in [1, 3]) + C(age // 20)", "I(group.isin([1, 3])) + C(age // 20)"),
    ],
)
def test_formulas_span_what_patsy_spans(frame, ours, theirs):
    expected = np.asarray(patsy.dmatrix(theirs, frame))
    matrix = learn(frame, formula=ours)[0].matrix(frame)
    target = np.random.default_rng(1).normal(size=400)
    assert matrix.shape == expected.shape
    np.testing.assert_allclose(fitted(matrix, target), fitted(expected, target), atol=1e-7)


def test_any_column_name_works_as_a_feature_and_between_backticks(frame):
    names = ["vehicle age", "a`b", "class", "m²", "x.y", "_x41_", "<script>", "1"]
    odd = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 8)), columns=names)
    np.testing.assert_array_equal(learn(odd, features=names)[0].matrix(odd)[:, 1:], odd)
    formula = "`vehicle age` + log(`a``b`) + class + log(m²) + x.y + _x41_ + `<script>` + `1`"
    assert design_inputs(None, formula) == names
    matrix = learn(odd, formula=formula)[0].matrix(odd)
    np.testing.assert_array_equal(matrix[:, 4], np.log(odd["m²"]))
    assert formula_target("`claim cost` ~ age") == "claim cost"
    assert formula_target("~ age") is None


def test_a_saved_design_gives_new_rows_the_columns_they_had_in_training(frame):
    design, _ = learn(
        frame, formula="bs(age, 5) * fuel + bands(value, 4) + region + poly(group, 2)"
    )
    loaded = msgspec.json.decode(msgspec.json.encode(design), type=Design)
    few = frame.iloc[[7, 3], ::-1].assign(extra=1, region=lambda f: f.region.str.upper() + " ")
    np.testing.assert_array_equal(loaded.matrix(few), design.matrix(frame)[[7, 3]])
    assert loaded.matrix(frame.iloc[:0]).shape == (0, len(design.names))


def test_the_stored_design_opens_with_every_kind_of_variable():
    design = msgspec.json.decode(STORED.read_bytes(), type=Design)
    row = pd.DataFrame({"a": [4.0], "b": [50], "c": [2.5], "d": [5.0], "e": [10], "f": ["y"]})
    expected = [1, np.log(4), 1, 0.25, 0, -0.5, 1, 1]
    np.testing.assert_allclose(design.matrix(row)[0], expected)


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d["variables"][0].update(source="open('x', 'w')"),
        lambda d: d["variables"][0].update(source="a.__class__()"),
        lambda d: d["variables"][0].update(source="elsewhere"),
        lambda d: d["variables"][1].update(edges=[3, 2]),
        lambda d: d["variables"][2].update(degree=10**9),
        lambda d: d["parts"][1].append([0, 5]),
        lambda d: d["parts"][1].append([-1, 0]),
        lambda d: d["names"].pop(),
    ],
)
def test_a_damaged_design_is_refused_on_load(damage):
    stored = json.loads(STORED.read_text())
    damage(stored)
    with pytest.raises(msgspec.ValidationError):
        msgspec.json.decode(json.dumps(stored), type=Design)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(print(age))", "not allowed"),
        ("I(age.sum())", "not allowed"),
        ("I(age[0])", "not allowed"),
        ("age + offset(log(value))", "formula of a price"),
        ("age:offset(value)", "cannot interact"),
        ("I(2 * offset(value))", "term of its own"),
        ("(age + value + region)^12", "expands"),
        ("*".join(f"x{at}" for at in range(15)), "expands"),
        ("age - 1", "intercept"),
        ("log(value) ~ age", "left of ~"),
        ("y ~ .", "List them"),
        ("age +", "Could not read"),
        ("age | region", "Could not read"),
        ("log(age", "Could not read"),
        (" ", "empty"),
        ("aeg", "age"),
        ("log(age - 18)", "undefined in row"),
        ("I(log(30 - age) > 1)", "undefined in row"),
        ("log(region)", "region"),
        ("bs(age, df=2)", "whole number"),
        ("bs(age, knots=[5])", "between 18 and 80"),
        ("bs(age, spam=1)", "settings"),
        ("bands(age, [40, 25])", "must rise"),
        ("bands(age)", "List its edges"),
        ("cut(age, [20, 40, 60])", "outside its bands"),
        ("C(region, base='west')", "cannot be the base"),
        ("C(value) * C(age)", "more columns"),
        ("I(" + "-" * 150 + "age)", "nested"),
        ("I(9**9**9**9 * age)", "undefined"),
    ],
)
def test_bad_formulas_name_their_fault(frame, formula, message):
    with pytest.raises(InputError, match=message):
        learn_design(frame, formula=formula)


@given(st.lists(st.sampled_from([*"+-*:/()~`'^,.[]|{}=01 ", "age", "fuel", "bs(", "C(", "I("])))
def test_any_text_is_a_design_or_an_input_error(pieces):
    table = pd.DataFrame({"age": np.arange(1.0, 41), "fuel": ["a", "b"] * 20})
    try:
        design = learn_design(table, formula="".join(pieces))
    except InputError:
        return
    assert np.linalg.matrix_rank(design.matrix(table)) == len(design.names)


@pytest.mark.parametrize("formula", ["region", "I(region == 'north')", "age:region"])
def test_an_unseen_level_is_an_error_that_names_column_level_and_rows(frame, formula):
    design, _ = learn(frame, formula=formula)
    frame.loc[[17, 23], "region"] = "west"
    with pytest.raises(InputError, match=r"'region'.*'west'.*17.*23"):
        design.matrix(frame)


def test_numeric_codes_are_factors_on_request_and_match_however_they_are_typed(frame):
    design, _ = learn(frame, features=["group"], categorical=["group"])
    assert design.factors["group"].levels == ["1", "2", "3", "4"]
    for retyped in (frame.group.astype(float), frame.group.astype(str)):
        np.testing.assert_array_equal(design.matrix(retyped.to_frame()), design.matrix(frame))


@pytest.mark.parametrize("column", ["age", "region"])
def test_a_missing_value_is_never_priced(frame, column):
    design, _ = learn(frame, formula="I(age > 30) + region")
    frame[column] = frame[column].mask(frame.index == 5)
    with pytest.raises(InputError, match=f"'{column}' has no value in row 5"):
        design.matrix(frame)


def test_constants_copies_and_full_dummies_are_dropped_by_name(frame):
    frame = frame.assign(
        flat=0.1, months=12 * frame.age + 3, a=frame.fuel == "diesel", b=frame.fuel == "petrol"
    ).astype({"a": int, "b": int})
    design, warnings = learn(frame, features=["flat", "age", "months", "a", "b"])
    assert design.names == ["Intercept", "age", "a"]
    assert "'flat', 'months', 'b'" in warnings
    assert not apply(design, frame.assign(age=frame.age + 9, months=frame.months + 108))[1]
    frame.loc[9, "months"] += 1
    assert "'months', so the prices of row 9" in apply(design, frame)[1]


@given(st.integers(0, 10**6), st.lists(st.integers(-6, 9), min_size=4, max_size=4))
def test_aliasing_ignores_units_and_offsets(seed, powers):
    random = np.random.default_rng(seed)
    a, b, year = random.normal(size=60), random.normal(size=60), random.integers(2020, 2027, 60)
    columns = np.c_[a, b, a - 3 * b + year, a * b] * 10.0 ** np.array(powers)
    table = pd.DataFrame(columns, columns=["a", "b", "sum", "ab"]).assign(year=year)
    design, _ = learn(table, formula="year + I(year**2) + a + b + sum + ab")
    assert [column.name for column in design.dropped] == ["sum"]
    assert not apply(design, table)[1]


@pytest.mark.parametrize(("setting", "said"), [("events", "claims"), ("weights", "weight")])
def test_a_level_that_cannot_be_estimated_warns_at_fit_and_when_priced(frame, setting, said):
    north = frame.region == "north"
    design, warnings = learn(frame, features=["region"], **{setting: 1.0 * ~north})
    assert design.names == ["Intercept", "region[NA]"]
    assert "region[north]" in warnings
    assert said in warnings
    assert "region[north]" in apply(design, frame)[1]
    assert not apply(design, frame[~north])[1]


def test_a_curve_is_flat_beyond_its_range_and_says_so(frame):
    design, _ = learn(frame, formula="bs(age, df=4)")
    matrix, warnings = apply(design, pd.DataFrame({"age": [80, 120, 18, 3]}))
    np.testing.assert_array_equal(matrix[::2], matrix[1::2])
    assert "18 to 80, in rows 1" in warnings


def test_sizes_are_refused_before_a_matrix_is_made():
    wide = pd.DataFrame({"a": np.arange(5000) % 900, "b": np.arange(5000) % 4, "c": range(5000)})
    with pytest.raises(InputError, match="3,600 columns"):
        learn_design(wide, formula="C(a) * C(b)")
    with pytest.raises(InputError, match="levels"):
        learn_design(wide, formula="C(c)")


@pytest.mark.parametrize("level", ["(0, 25]", "[", "a)", "`", "c . d", "it's", "é#", "12"])
@pytest.mark.parametrize("operator", ["+", "*"])
def test_a_quoted_level_may_hold_any_symbol(level, operator):
    table = pd.DataFrame({"band": [level, "x", "x"] * 4, "a . b": np.arange(12.0) ** 2})
    design = learn_design(table, formula=f"C(band, base={level!r}) {operator} `a . b`")
    assert design.factors["band"].base == level
    assert design.names[:3] == ["Intercept", "band[x]", "a . b"]


def test_terms_keep_their_order_and_their_stored_spelling():
    table = pd.DataFrame({"a": np.arange(12.0), "b": ["x", "y", "z"] * 4})
    formula = """y~np.log( a+1 ) + a  # a comment
        + I(b=="x") + a + I(b == 'x')"""
    assert list(learn_design(table, formula=formula).terms) == ["log(a + 1)", "a", "I(b == 'x')"]
