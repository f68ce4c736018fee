"""A long run says so, and the clock changes no result."""

import itertools
import re
from types import SimpleNamespace

import helpers
import pytest

import countsig_hep as cs


@pytest.fixture
def clock(monkeypatch):
    """Sets the seconds that pass between two looks at the clock."""

    def set_pace(seconds):
        ticks = itertools.count(0, seconds)
        fake = SimpleNamespace(monotonic=lambda: next(ticks))
        monkeypatch.setattr("countsig_hep.infer._route.forecast.time", fake)

    return set_pace


def run(function, **options):
    return function(*helpers.load(helpers.small_spec("mixed_modifiers")), **options)


@pytest.mark.parametrize(
    ("function", "number"),
    [
        (cs.infer.discovery, "z"),
        (cs.infer.exclusion, "cls"),
        (cs.infer.upper_limit, "observed"),
        (cs.infer.interval, "high"),
    ],
)
def test_a_long_run_says_so_once_and_gives_the_same(function, number, clock, caplog):
    clock(0)
    quick = run(function, method="toys")
    assert not caplog.messages
    clock(100)
    assert run(function, method="toys") == quick
    (message,) = caplog.messages
    first_order = getattr(run(function, method="asymptotic"), number)
    assert message.endswith(f" {first_order:.3g}.")


def test_the_time_is_that_of_the_toys_to_come(clock, caplog):
    clock(60)
    run(cs.infer.discovery, method="toys", ntoys=640)
    # The first 64 toys took a minute.
    assert re.search("about 640 toys.* 9 minutes more", caplog.messages[0])


def test_without_progress_nothing_is_said(clock, caplog):
    clock(100)
    run(cs.infer.discovery, method="toys", progress=False)
    assert not caplog.messages
