"""The order of messages in a job (rules M-8 to M-11)."""

import itertools

import msgspec
import pytest

from securefair import PeerError
from securefair._parties.messages.identity import NOTHING
from securefair._parties.messages.statements import (
    Chain,
    Closing,
    Labelled,
    Refused,
    Route,
    Statement,
)
from securefair.core._headers import Descend, Descended, Opened, Opening, Summed

JOB, INSURER, TTP = "a" * 32, "1" * 64, "2" * 64


def made(header, step, after, *, job=JOB, swap=False):
    from_insurer = isinstance(header, Opening | Descend | Closing) != swap
    ends = (INSURER, TTP) if from_insurer else (TTP, INSURER)
    route = Route(*ends, job, step, after.digest if after else NOTHING, 0)
    return Statement(route, msgspec.json.encode(header).decode(), NOTHING, 0, "0" * 128)


def chain(*statements):
    return Chain(JOB, insurer=INSURER, ttp=TTP, statements=statements)


ASK, OPEN = Descend("one-shot-1", 4), Opening("", "regression", 9)
opening = made(OPEN, 0, None)
opened = made(Opened(["F", "M"], 0.8, 9, 9, 1), 0, opening)
descend = made(ASK, 1, opened)
descended = made(Descended(10), 1, descend)
closing = made(Closing(), 2, descended)
refused = made(Refused("No."), 1, descend)
WHOLE = (opening, opened, descend, descended, closing)


def test_one_order_of_a_jobs_messages_is_legal():
    for count in range(len(WHOLE) + 1):
        for order in itertools.product(WHOLE, repeat=min(count, 4)):
            if order == WHOLE[: len(order)]:
                assert len(chain(*order).replies) == len(order) // 2
            else:
                with pytest.raises(PeerError):
                    chain(*order)
    assert chain(*WHOLE).closing == closing


@pytest.mark.parametrize(
    "statements",
    [
        (opening, opened, descend, refused, made(Closing(), 2, refused)),
        (opening, opened, descend, descended, made(Closing(), 1, opened)),
        (opening, opened, descend, descended, refused, closing),
        (made(Closing(), 0, None),),
    ],
)
def test_a_refusal_or_a_closing_note_may_cross_a_message(statements):
    assert chain(*statements).closing == statements[-1]


@pytest.mark.parametrize(
    ("statements", "said"),
    [
        ((made(ASK, 0, None),), "one opening"),
        ((opening, opened, made(OPEN, 1, opened)), "one opening"),
        ((opening, opened, made(ASK, 1, opening)), "does not follow"),
        ((opening, opened, made(ASK, 2, opened)), "out of order"),
        ((opening, opened, made(ASK, 1, opened, job="b" * 32)), "another job"),
        ((opening, opened, made(ASK, 1, opened, swap=True)), "may not send"),
        ((opening, opened, descend, made(Summed(1), 1, descend)), "wrong kind"),
        ((opening, made(Labelled("x", INSURER, ["F", "M"], 0.8, 1), 0, opening)), "wrong kind"),
        ((opening, opened, descend, made(Descended(1), 1, opening)), "does not follow"),
        ((opening, opened, descend, refused, descended), "already past"),
        ((opening, opened, descend, refused, refused), "already past"),
        ((opening, made(Closing(), 1, opening)), "does not follow"),
        ((*WHOLE, made(ASK, 2, descended)), "closed"),
    ],
)
def test_anything_else_is_refused(statements, said):
    chain(*statements[:-1])
    with pytest.raises(PeerError, match=said):
        chain(*statements)
