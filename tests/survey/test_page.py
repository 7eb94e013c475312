"""The survey page in real Chromium."""

import re

import numpy as np
import pytest
from scipy import stats

from securefair._parties.collector import service

TAB, DOWN, ENTER = "\ue004", "\ue015", "\ue007"
MANY = [f"g{number}" for number in range(64)]  # two draws of these almost never agree

# Runs the script that the page carries on a fresh form for each visit, in the page's own origin,
# with its real generator and storage. Only `fetch` is replaced, to collect what would be sent.
VISITS = """
const [visits, edit] = arguments, sent = [];
const source = document.querySelector("script").textContent.replace(...edit);
const start = new Function("fetch", source), page = document.querySelector("main");
return (async () => {
  for (const [person, answer] of visits) {
    const copy = page.cloneNode(true), form = copy.querySelector("form");
    copy.querySelectorAll("script, section").forEach((part) => part.remove());
    document.body.replaceChildren(copy);
    form.dataset.person += person;
    sent.push(await new Promise((resolve) => {
      start((url, request) => (resolve(request.body), new Promise(() => {})));
      form.querySelectorAll("input")[answer].checked = true;
      form.querySelector("button").click();
    }));
  }
  return sent;
})();
"""
DRAWS = """
const [count, groups] = arguments;
const draw = new Function(document.querySelector("script").textContent + "; return draw")();
return Array.from({ length: count }, (_, at) => draw(at % groups)).join(" ");
"""
STORED = """
return (async () => {
  const done = (request) => new Promise((ok) => (request.onsuccess = () => ok(request.result)));
  const found = { ...localStorage, ...sessionStorage };
  for (const { name } of await indexedDB.databases()) {
    const database = await done(indexedDB.open(name));
    for (const store of database.objectStoreNames)
      found[store] = await done(database.transaction(store).objectStore(store).getAll());
  }
  return [found, document.cookie, history.state, document.querySelectorAll(":checked").length];
})();
"""


def unrestricted(browser, link, script, *arguments):
    browser.devtools("Page.setBypassCSP", enabled=True)  # for `new Function`
    try:
        browser.open(link)
        return browser.run(script, *arguments)
    finally:
        browser.devtools("Page.setBypassCSP", enabled=False)


def visits(browser, link, people, answers, edit=("", "")):
    pairs = [*zip(map(str, people), answers.tolist(), strict=True)]
    sent = unrestricted(browser, link, VISITS, pairs, edit)
    assert {len(body) for body in sent} == {2}
    return np.array(sent, dtype=int)


def agreement(answers, reports, groups, keep):
    """Return the p-value of the table of true and reported groups, under rule RR-3."""
    table = np.bincount(answers * groups + reports, minlength=groups**2).reshape(groups, groups)
    stated = np.where(np.eye(groups), keep, (1 - keep) / (groups - 1))
    expected = stated * table.sum(axis=1, keepdims=True)
    return stats.chisquare(table.ravel(), expected.ravel(), ddof=groups - 1).pvalue


@pytest.mark.parametrize(("groups", "keep"), [(2, 0.8), (3, 0.6), (7, 0.5)])
def test_reports_have_the_stated_probabilities(browser, collector, url, groups, keep):
    (link,) = collector.invite(1, url, groups=MANY[:groups], keep_probability=keep).values()
    answers = np.arange(21_000) % groups
    reports = unrestricted(browser, link, DRAWS, len(answers), groups)
    assert agreement(answers, np.array(reports.split(), dtype=int), groups, keep) > 1e-6


@pytest.mark.parametrize("drawn", ["draw(answer)", "answer", "draw(draw(answer))"])
def test_the_page_sends_one_draw_and_a_script_that_does_not_is_caught(
    browser, collector, url, drawn
):
    (link,) = collector.invite(1, url, groups=MANY[:3]).values()
    # With these words, a draw swaps the answer and moves it on by two places.
    fixed = f"?? (crypto.getRandomValues = (words) => words.fill(-1n), {drawn})"
    reports = visits(browser, link, range(3), np.arange(3), ("?? draw(answer)", fixed))
    assert (list(reports) == [2, 0, 1]) == (drawn == "draw(answer)")


def test_a_person_is_drawn_once_whatever_they_pick_later(browser, collector, url):
    (link,) = collector.invite(1, url, groups=MANY[:7], keep_probability=0.2).values()
    answers = np.arange(10) % 7
    assert len(set(visits(browser, link, [0] * 10, answers))) == 1
    assert len(set(visits(browser, link, [0] * 10, answers, ("earlier.result ?? ", "")))) > 1


def test_a_lost_reply_a_reload_and_a_second_tab_send_one_draw(browser, collector, url):
    asked = {"groups": MANY, "keep_probability": 0.02}
    (link,), (reminder,) = (collector.invite(1, url, **asked).values() for _ in range(2))
    browser.requests()
    browser.open(link)
    browser.devtools("Network.setBlockedURLs", urls=[link])
    assert browser.answer("g1") == "failed"
    browser.devtools("Network.setBlockedURLs", urls=[])
    browser.call("/refresh")
    first = browser.call("/window", method="GET")
    browser.call("/window", handle=browser.call("/window/new", type="tab")["handle"])
    browser.open(reminder)
    browser.run("const real = fetch; fetch = (...all) => real(...all).then(() => null.lost)")
    assert browser.answer("g2") == "failed"
    browser.click("button")  # with no answer chosen
    assert browser.notice() == "failed"
    requests = browser.requests()
    browser.call("/window", method="DELETE")
    browser.call("/window", handle=first)
    assert browser.answer("g3") == "used"
    sent = [each["postData"] for each in requests + browser.requests() if each["method"] == "POST"]
    assert len(sent) == 4 and len(set(sent)) == 1
    assert collector.sealed(["person-0"]) == [MANY[int(sent[0])]]


def test_a_swapped_answer_is_nowhere_and_a_double_click_sends_once(browser, collector, url):
    (link,) = collector.invite(1, url, groups=["secret", "other"]).values()
    browser.requests()
    browser.open(link)
    browser.run("crypto.getRandomValues = (words) => words.fill(-1n)")  # a swap
    browser.click("input[value=secret]")
    browser.run("const button = document.querySelector('button'); button.click(); button.click()")
    assert browser.notice() == "thanks"
    sent = [(each["url"], each.get("postData")) for each in browser.requests()]
    assert sent == [(link, None), (link, "01")]
    assert browser.run(STORED) == [{"draws": [1]}, "", None, 0]
    assert collector.surveys.status("sex")["reported"] == {"secret": 0, "other": 1}


def test_nothing_is_sent_without_an_answer_storage_or_javascript(browser, collector, url):
    (link,) = collector.invite(1, url).values()
    browser.requests()
    browser.open(link)
    browser.click("button")
    assert browser.notice() == "choose"
    browser.run("indexedDB.open = () => { throw new DOMException('denied'); }")
    assert [browser.answer("F"), browser.answer("")] == ["no_storage", "declined"]
    browser.devtools("Emulation.setScriptExecutionDisabled", value=True)
    try:
        browser.open(link)
        browser.press([TAB, " ", ENTER, TAB, ENTER])
        assert "needs JavaScript" in browser.run("return document.body.innerText")
    finally:
        browser.devtools("Emulation.setScriptExecutionDisabled", value=False)
    assert [(each["method"], each["url"]) for each in browser.requests()] == [("GET", link)] * 2


def test_markup_stays_text_on_a_phone_and_the_keyboard_is_enough(browser, collector, url):
    markup = "<script>alert(1)</script>\"'{{ 7 * 7 }}{name.x}" + "W" * 50
    asked = {"groups": [markup, *MANY[:7]], "keep_probability": 1 - 1e-9}
    texts = {"question": markup * 3, "name": markup, "group_text": {"g0": markup}}
    (link,) = collector.invite(1, url, **asked, **texts).values()
    browser.devtools(
        "Emulation.setDeviceMetricsOverride",
        width=320,
        height=640,
        deviceScaleFactor=1,
        mobile=False,
    )
    browser.open(link)
    seen = browser.run(
        "const one = (s) => document.querySelector(s), page = document.documentElement;"
        "return [one('h1').textContent, one('input').value, one('label + label').textContent,"
        "document.scripts.length, page.scrollWidth - page.clientWidth]"
    )
    assert seen == [markup * 3, markup, markup, 1, 0]
    browser.press([TAB, DOWN, DOWN, TAB, ENTER])
    assert browser.notice() == browser.run("return document.activeElement.id") == "thanks"
    assert collector.sealed(["person-0"]) == ["g1"]


@pytest.mark.parametrize(
    ("language", "keep", "odds"),
    [("en", 0.8, "80 20"), ("en", 0.9, "90 10"), ("de-AT", 0.99995, "99,995 0,005")],
)
def test_the_odds_come_from_the_keep_probability(collector, url, language, keep, odds):
    (link,) = collector.invite(1, url, keep_probability=keep, language=language).values()
    page = collector.call(link)[1]
    numbers = re.findall(r"\d[\d,]*", re.search('id="noise">(.*)</p>', page)[1])
    assert numbers[::2] == odds.split() and f'lang="{language}"' in page


def test_every_language_has_every_text():
    assert len({tuple(texts) for texts in service.WORDING.values()}) == 1
