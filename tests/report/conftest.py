import pytest

import securefair as sf

# Text that a page, a chart or a spreadsheet could mistake for instructions.
AWKWARD = ["<script>alert(1)</script>", "$0_$ & [bold]", "=1+1", "北区\x1b"]


@pytest.fixture(scope="session")
def book():
    """A simulated portfolio with a factor of awkward levels."""
    frame = sf.make_portfolio(3000, seed=1)
    return frame.assign(**{"<b>zone": [AWKWARD[at % 4] for at in range(len(frame))]})


@pytest.fixture(scope="session")
def labels(book):
    return sf.randomize(book["sex"], groups=["F", "M"], keep_probability=0.85, seed=1)


@pytest.fixture(scope="session")
def frequency(book, labels):
    model = sf.FairGLM(family="poisson")
    features = book[["age", "smoker", "<b>zone"]]
    return model.fit(features, book["claims"], exposure=book["exposure"], labels=labels)


@pytest.fixture(scope="session")
def severity(book, labels):
    model = sf.FairGLM(family="gamma", formula="ns(age, df=3) + smoker")
    return model.fit(book, book["amount"], claims=book["claims"], labels=labels)


@pytest.fixture(scope="session")
def report(tmp_path_factory, book, frequency, severity):
    """The path of the report on frequency times severity."""
    path = tmp_path_factory.mktemp("report") / "report.html"
    sf.write_report(frequency, book, path, severity=severity, title="Motor </title><i>")
    return path
