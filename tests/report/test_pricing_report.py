"""The report says what an independent calculation gives, and no more than the fit allows."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import securefair as sf
from securefair._base.text import number, percent
from securefair._pricing.prices.three_prices import Premium
from securefair._report.page import Chart, Section
from securefair._report.pricing import report_premium


def pricing_page(models, frame, **settings):
    """The page without its charts, which take nearly all the time."""
    page = report_premium(Premium(models), frame, **settings)._page()
    sections = [
        Section(each.title, [block for block in each.blocks if not isinstance(block, Chart)])
        for each in page.sections
    ]
    return replace(page, sections=sections).encode().decode()


class Page(HTMLParser):
    """A page's tags, text, table rows and images."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces, self.rows, self.images = set(), [], [], []
        self.html, self.in_cell = html, False
        self.feed(html)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.in_cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        elif self.in_cell:
            self.rows[-1].append("")
        elif tag == "img":
            self.images.append(dict(attrs)["src"])

    def handle_endtag(self, tag):
        self.in_cell = False

    def handle_data(self, data):
        self.pieces.append(data)
        if self.in_cell:
            self.rows[-1][-1] += data

    def after(self, heading):
        return Page(self.html.partition(f"<h3>{heading}</h3>")[2])

    def figures(self, *start, under=None):
        """Return the numbers in the first row that starts with these cells, below a header."""
        head = under.split(" | ") if under else []
        first = next(at for at, row in enumerate(self.rows) if row[: len(head)] == head)
        row = next(row for row in self.rows[first:] if tuple(row[: len(start)]) == start)
        rest = " ".join(row[len(start) :]).replace(",", "").replace("−", "-")
        return [float(figure) for figure in re.findall(r"-?[\d.]+", rest)]


@pytest.fixture(scope="module")
def page(report):
    return Page(report.read_text("utf-8"))


@pytest.fixture(scope="module")
def priced(book, frequency, severity):
    """The book with prices that are put together here from each model's own."""
    product = frequency.prices(book) * severity.prices(book)
    best = product[["best_estimate[F]", "best_estimate[M]"]]
    return book.assign(**product).assign(price=best @ frequency.reference_.to_numpy())


def equal_total(priced):
    return priced["unawareness"] @ priced["exposure"] / (priced["price"] @ priced["exposure"])


def test_the_summary_comes_first_and_the_warnings_last(report):
    assert re.findall("<h2>(.*)</h2>", report.read_text("utf-8")) == [
        "Summary",
        "Before and after",
        "Who pays more and less",
        "The privacy guarantee",
        "Means by group",
        "Proxies",
        "The three prices by factor",
        "Relativities",
        "Balance",
        "Privacy",
        "The models",
        "Warnings",
    ]


def test_prices_by_factor_are_exposure_weighted_means(page, priced):
    rows = priced[priced["smoker"] == "yes"]
    columns = ["price", "unawareness", "best_estimate[F]", "best_estimate[M]"]
    means = np.average(rows[columns], weights=rows["exposure"], axis=0)
    share, price, unawareness, change, *best, observed = page.figures("yes")
    assert [price, unawareness, *best] == pytest.approx(means, rel=6e-4)
    assert change == pytest.approx(100 * (equal_total(priced) * means[0] / means[1] - 1), abs=0.06)
    assert share == pytest.approx(100 * rows["exposure"].sum() / priced["exposure"].sum(), abs=0.06)
    assert observed == pytest.approx(rows["amount"].sum() / rows["exposure"].sum(), rel=6e-4)


def test_bands_hold_the_rows_that_their_labels_say(page, priced):
    label = next(row[0] for row in page.rows if row[0].startswith("19 to"))
    rows = priced[priced["age"].between(19, int(label.split()[-1]))]
    mean = np.average(rows["price"], weights=rows["exposure"])
    assert page.figures(label)[1] == pytest.approx(mean, rel=6e-4)


def test_who_pays_more_and_balance(page, priced):
    change = equal_total(priced) * priced["price"] / priced["unawareness"] - 1
    assert page.figures("Pay more")[1] == pytest.approx(100 * (change > 0.01).mean(), abs=0.06)
    assert page.figures("Pay less")[2] == pytest.approx(100 * (change < -0.05).mean(), abs=0.06)
    balance = priced["price"] @ priced["exposure"] / priced["amount"].sum()
    assert page.figures("The rows of this report")[-1] == pytest.approx(100 * balance, abs=0.006)
    assert f"Multiplying every price by {1 / balance:.4f}" in page.text


def test_relativities_come_with_their_intervals(page, frequency):
    row = frequency.relativities().xs("price").xs("smoker").loc["yes"]
    _, price, lower, upper, *change = page.after("Model of claims").figures("", "yes")
    assert [price, lower, upper] == pytest.approx(row[["relativity", "lower", "upper"]], abs=6e-4)
    assert change == pytest.approx(100 * row[["change", "change_lower", "change_upper"]], abs=0.06)


def test_the_premiums_interval_joins_those_of_its_models(page, frequency, severity):
    rows = [model.relativities().loc["price", "smoker", "yes"] for model in (frequency, severity)]
    _, _, lower, upper, *_ = page.after("The premium").figures("", "yes")
    widths = [np.log(row["upper"] / row["lower"]) for row in rows]
    assert np.log(upper / lower) == pytest.approx(np.hypot(*widths), rel=0.1)


def test_the_verdict_comes_first(page, priced, frequency):
    assert (
        f"Summary Model of claims: {' '.join(frequency.summary().split(chr(10))[:2])}" in page.text
    )
    change = priced["price"] / priced["unawareness"] - 1
    size = np.average(change**2, weights=priced["unawareness"] * priced["exposure"]) ** 0.5
    assert f"the corrections move a typical price by {size:.1%}" in page.text


def test_shrinkage_by_leverage_has_no_verdict_and_unshrunk_intervals(book, labels):
    model = sf.FairLinear(shrinkage=8).fit(book[["smoker"]], book["cost"], labels=labels)
    page = Page(pricing_page([model._fitted], book))
    row = model.relativities().loc["price", "smoker", "yes"]
    _, price, *unshrunk = page.figures("", "yes", under="Term | Level")
    assert [price, *unshrunk] == pytest.approx(row.to_numpy(), rel=6e-4)
    assert "does not say whether its correction can be told from noise" in page.text


def test_private_answers_are_reported_with_their_limits(book, labels):
    def fitted(family, target, **given):
        model = sf.FairGLM(family=family)
        return model.fit(book[["smoker"]], book[target], **given, ttp=ttp)._fitted

    ttp = sf.simulate(labels, jobs=1, answer_epsilon=1.0)
    models = [fitted("poisson", "claims"), fitted("gamma", "amount", claims=book["claims"])]
    text = Page(pricing_page(models, book)).text
    total = float(re.search(r"spent answer ε = ([\d.]+) at δ = 1e-06 in all", text)[1])
    assert 1.41 < total < 1.5  # μ² adds up, so ε grows a little faster than √2
    assert "no verifier checked" in text and "can reveal reported groups" not in text


def test_the_premium_has_relativities_and_group_means_of_its_own(page, priced, frequency, severity):
    yes, no = (
        frequency.prices(priced.assign(smoker=level), severity=severity).T @ priced["exposure"]
        for level in ("yes", "no")
    )
    assert page.after("The premium").figures("", "yes")[1::-1] == pytest.approx(
        (yes / no)[:2], rel=0.01
    )
    labels = sf.randomize(priced["sex"], keep_probability=0.85, seed=1)
    weights = labels.weights()["F"] * priced["exposure"]
    _, observed, unawareness, price, *_ = page.figures("F")
    assert observed == pytest.approx(
        labels.weights()["F"] @ priced.amount / weights.sum(), rel=6e-4
    )
    expected = weights @ priced[["unawareness", "price"]] / weights.sum()
    assert [unawareness, price] == pytest.approx(expected, rel=0.03)


def test_the_models_own_bands_are_used_and_things_can_be_named(cli, book, labels, tmp_path):
    model = sf.FairLinear(formula="bands(age, [21, 25, 60]) + smoker")
    model.fit(book, book["cost"], labels=labels).save(tmp_path / "m.json")
    book.to_csv(tmp_path / "book.csv")
    run = ("report", tmp_path / "book.csv", "--model", tmp_path / "m.json", "--out", tmp_path / "r")
    cli(*run, "--name=age=Age, in <b>years", "--name=F=Women", "--name=smoker:yes=Smokes")
    page = Page((tmp_path / "r").read_text("utf-8"))
    young = book[book["age"] < 21]
    share, price, *_, observed = page.figures("18 to 20", under="Age, in <b>years")
    assert share == pytest.approx(100 * len(young) / len(book), abs=0.06)
    expected = [model.predict(young).mean(), young["cost"].mean()]
    assert [price, observed] == pytest.approx(expected, rel=6e-4)
    assert "b" not in page.tags and "bands(age)" not in [row[0] for row in page.rows]
    assert page.figures("Women") and "where smoker is Smokes" in page.text
    assert "'agee'" in cli(*run, "--name=agee=Age", code=2).err


def test_two_levels_may_share_a_name(book, frequency):
    names = {"smoker:yes": "Any", "smoker:no": "Any", "age": "smoker"}
    rows = Page(pricing_page([frequency._fitted], book, names=names)).rows
    shares = [float(row[1].rstrip("%")) for row in rows if row[0] == "Any"]
    assert shares[0] != shares[1] and sum(shares) == pytest.approx(100, abs=0.11)


def test_without_factors_nobody_pays_more(book, labels):
    model = sf.FairGLM(family="poisson", formula="1")
    model.fit(book, book["claims"], exposure=book["exposure"], labels=labels)
    text = Page(pricing_page([model._fitted], book)).text
    assert "no price differs from the unawareness price" in text and "rows pay more" not in text


def test_a_renewal_shows_the_prices_that_price_gives(book, frequency, tmp_path):
    current = frequency.prices(book)["unawareness"]
    quoted = frequency.prices(book, current=current, max_change=0.04)
    sf.write_report(frequency, book, tmp_path / "r.html", current=current, max_change=0.04)
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    changes = quoted[["uncapped", "price"]].div(current, axis=0) - 1
    expected = 100 * ((changes >= -0.05) & (changes < 0)).mean()
    assert page.figures("−5% to 0%") == pytest.approx(expected, abs=0.06)
    effect, kept = (np.log(price / quoted["uncapped"]) for price in (current, quoted["price"]))
    slope = np.polyfit(effect, kept, 1, w=np.sqrt(book["exposure"] * quoted["uncapped"]))[0]
    assert 0.1 < slope < 1 and f" {slope:.0%} of it" in page.text
    assert "No cap applies" in pricing_page([frequency._fitted], book, current=current)


def test_several_attributes_each_get_a_verdict_and_means(book, labels):
    origin = sf.NoisyLabels(pd.Series(book.index % 3, name="origin"), keep_probability=0.7)
    model = sf.FairLinear().fit(book[["age", "smoker"]], book["cost"], labels=[labels, origin])
    page = Page(pricing_page([model._fitted], book, names={"F": "Women", "sex": "Gender"}))
    assert "Summary Gender: The groups' claims differ" in page.text and " origin: " in page.text
    assert re.search("for Gender π = 0.85, .* for origin π = 0.7,", page.text) and page.figures(
        "Women & 0"
    )
    women = labels.weights()["F"]
    assert page.figures("Women")[1] == pytest.approx(women @ book["cost"] / women.sum(), rel=0.01)


def test_a_pooled_model_is_not_called_discrimination_free(book):
    formula = "credibility(smoker) + offset(log(age))"
    model = sf.FairGLM(family="poisson", formula=formula, pooled=True)
    page = Page(pricing_page([model.fit(book, book["claims"])._fitted], book))
    assert "Mean price and claims by smoker" in sf.report(model, book).figures()
    assert "it is not discrimination-free" in page.text
    assert "Discrimination-free" not in page.text and "Privacy" not in page.text
    assert page.figures("offset(log(age))", "18") == [18] * 3  # an offset is certain


def test_two_pooled_models_have_the_relativities_of_their_product(book):
    frequency, severity = (sf.FairGLM(family=each, pooled=True) for each in ("poisson", "gamma"))
    frequency.fit(book[["age", "smoker"]], book["claims"], exposure=book["exposure"])
    severity.fit(book[["smoker"]], book["amount"], claims=book["claims"])
    page = Page(pricing_page([frequency._fitted, severity._fitted], book)).after("The premium")
    ratio = np.exp(sum(model.coef_.filter(like="yes", axis=0) for model in (frequency, severity)))
    assert ["smoker", "no", "base"] in page.rows
    assert page.figures("", "yes") == pytest.approx([ratio.squeeze()], abs=6e-4)


def test_a_base_price_is_shown_with_its_correction(book, labels):
    frame = book.assign(own=np.exp(0.01 * book["age"] - 1.4) * (1 + 0.6 * (book.smoker == "yes")))
    model = sf.FairGLM(family="poisson", formula="smoker", base_price="own")
    model.fit(frame, frame["claims"], exposure=frame["exposure"], labels=labels)
    page = Page(pricing_page([model._fitted], frame))
    factors = (model.predict(frame) / frame["own"]).groupby(frame["smoker"]).mean()
    assert page.figures("", "yes")[0] == pytest.approx(factors["yes"] / factors["no"], abs=0.002)
    assert "The unawareness price is your own (own)" in page.text
    assert "Correction" in page.rows[[row[:2] for row in page.rows].index(["Term", "Level"])]


def test_the_planted_proxy_is_found(page):
    assert "The strongest proxy for the group is smoker" in page.text
    assert "The largest fall is where smoker is yes" in page.text


def test_users_text_stays_text(page, book):
    assert not page.tags & {"script", "b", "i", "link", "iframe", "object"}
    drawn = set()
    for source in page.images:
        drawing = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        drawn |= set(ElementTree.fromstring(drawing).itertext())
    assert {"$0_$ & [bold]", "=1+1", "北区\\x1b"} <= drawn
    assert "<script>alert(1)</script>" in [row[0] for row in page.rows]
    assert "Motor </title><i>" in page.text


def test_a_fit_in_the_clear_claims_no_encryption(page):
    assert "ran in the clear" in page.text
    assert "ciphertexts" not in page.text
    assert "only the local ε protects people: a" in page.text
    assert "local ε = 1.735." in page.text  # ln(85 / 15) = 1.7346, upward


def test_an_encrypted_fit_reports_what_each_party_saw(book, labels):
    model = sf.FairLinear(protocol="rounds")
    model.fit(book[["smoker"]], book["cost"], ttp=sf.simulate(labels, jobs=1))
    extra = Section("Encrypted beside plaintext", ["They agree."])
    text = Page(pricing_page([model._fitted], book[["smoker"]], extra=[extra])).text
    for words in ("ciphertexts", "can reveal reported groups", "a simulation"):
        assert words in text
    assert "They agree. Warnings" in text


def test_no_noise_means_no_guarantee(book, tmp_path):
    exact = sf.NoisyLabels(book["sex"], keep_probability=1)
    model = sf.FairLinear().fit(book[["age"]], book["cost"] - 2000, labels=exact)
    sf.write_report(model, book, tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    assert "no privacy protection" in text
    assert "only the local ε protects people: a" not in text
    assert "3,000 rows are left out: their unawareness price is not above 0" in text


def test_a_network_has_prices_but_no_relativities(book, labels):
    model = sf.FairMLP(hidden=[2]).fit(book[["age"]], book["cost"], labels=labels)
    assert "uses a network" in pricing_page([model._fitted], book)


def test_many_levels_are_pooled(book, labels):
    frame = book.assign(area=[f"a{min(at % 60, 39)}" for at in range(len(book))])
    model = sf.FairLinear().fit(frame[["area"]], book["cost"], labels=labels)
    page = Page(pricing_page([model._fitted], frame))
    assert page.figures("a39")[0] == 35
    assert page.figures("one of 17 others")[0] == 28.3


def test_the_command_needs_only_the_features(cli, tmp_path, book, severity):
    data, model, out = tmp_path / "new.csv", tmp_path / "model.json", tmp_path / "report.html"
    severity.save(model)
    data.write_text("smoker;age\nno;30\nyes;\n")
    assert "--missing drop" in cli("report", data, "--model", model, "--out", out, code=2).err
    assert not out.exists()
    cli("report", data, "--model", model, "--missing", "drop", "--out", out)
    page = Page(out.read_text("utf-8"))
    price = severity.predict(book.iloc[:1].assign(age=30, smoker="no")).item()
    assert page.figures("no")[:2] == pytest.approx([100, price], rel=6e-4)
    assert "Left out 1 of 2 rows" in page.text
    assert "also an input" in cli("report", data, "--model", model, "--out", model, code=2).err


def test_what_is_no_model_is_refused(book, frequency, tmp_path):
    with pytest.raises(sf.InputError, match="severity="):
        sf.write_report([frequency], book, tmp_path / "report.html")


def test_figures_are_rounded_for_reading():
    values = [0, 0.99996, -12.345, 1234567.8, 3e-7, np.nan]
    assert list(map(number, values)) == ["0", "1.000", "−12.35", "1,234,568", "3.00e−07", "–"]
    assert [percent(x, signed=True) for x in (0.0123, -1e-9, -0.5)] == ["+1.2%", "0.0%", "−50.0%"]


def test_three_groups_and_a_number_that_is_mostly_zero(book):
    at = np.arange(len(book))
    frame = book.assign(gain=np.where(at % 30, 0, at))
    labels = sf.NoisyLabels(np.array(["a", "b", "c"])[at // 7 % 3], keep_probability=0.9)
    model = sf.FairLinear().fit(frame[["gain"]], book["cost"], labels=labels)
    page = Page(pricing_page([model._fitted], frame))
    assert page.figures("0")[0] == 96.7
    assert page.figures("30")[0] == 0
    assert ["gain", *(f"Best estimate, {group}" for group in "abc")] in page.rows


def test_the_charts_are_figures_in_python(book, frequency):
    found = sf.report(frequency, book)
    assert isinstance(found, sf.PricingReport) and found.to_dict() == {"rows": len(book)}
    assert "rows pay more" in found.summary() and "<script>" not in found._repr_html_()
    drawn = found.figures()["Mean price and claims by smoker"].axes[0].lines[0].get_ydata()
    totals = book.assign(premium=frequency.predict(book) * book["exposure"]).groupby("smoker")
    assert drawn == pytest.approx((totals["premium"].sum() / totals["exposure"].sum()).to_numpy())
