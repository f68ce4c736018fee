"""Odd models against the independent referee of tests/referee.py, for accuracy.py."""

import signal
import time
from collections import Counter

from odd_models import odd_workspace
from parallel import each
from refereed import Verdict, verdict, verdicts

# Under a constraint wider than 100%, toys' fits creep along valleys with no lowest point.
MOST_SECONDS = 10

# The rows of the table. Any other outcome is the code of a warning that names the cause.
ROWS = {
    "agrees": "It agrees.",
    "first_order": "It warns `first_order`, and agrees with the asymptotic formula.",
    "no_background": "An error rightly says that events have no background.",
    "undetermined": "An error rightly says that a parameter is undetermined.",
    "stopped": f"It was stopped after {MOST_SECONDS} CPU seconds, and not judged.",
    "disagrees": "It disagrees without such a warning.",
}
EXPECTED = ("agrees", "first_order", "no_background")


def stop(*_):
    raise TimeoutError


def timely_verdict(ask, judge, model):
    """The package has a limited CPU time, and the referee all that it needs."""

    def timed_ask(**options):
        signal.signal(signal.SIGPROF, stop)
        signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
        try:
            return ask(**options)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    try:
        return verdict(timed_ask, judge, model)
    except TimeoutError:
        return Verdict("stopped", "the package was stopped"), None


def judged(seed):
    """The outcomes of one model and its CPU time. Unless all agree, they are printed at once."""
    start = time.process_time()
    found = verdicts(odd_workspace(seed)[0], timely_verdict)
    seconds = time.process_time() - start
    outcomes = [verdict.outcome for verdict in found.values()]
    if set(outcomes) != {"agrees"}:
        summary = ", ".join(f"{name} {verdict.outcome}" for name, verdict in found.items())
        details = [verdict.detail for verdict in found.values() if verdict.outcome not in EXPECTED]
        print(f"  model {seed} ({seconds:.1f} s): {summary}", *details, sep="\n    ", flush=True)
    return outcomes, seconds


def referee(models=500):
    """How many Z, CLs, limits and intervals agree, name a cause, or disagree."""
    outcomes, seconds = zip(*each(judged, range(int(models))), strict=True)
    counts = Counter(outcome for model in outcomes for outcome in model)
    warned = {code: f"It is wrong, and warns `{code}`." for code in counts if code not in ROWS}
    *right, unwarned = ROWS.items()
    print(f"| outcome | of {counts.total():,} results |\n| --- | --- |")
    for outcome, text in (*right, *warned.items(), unwarned):
        print(f"| {text} | {counts[outcome]:,} |")
    slowest = seconds.index(max(seconds))
    print(f"{sum(seconds):.0f} CPU seconds, {seconds[slowest]:.0f} of them for model {slowest}")


STUDIES = (referee,)
