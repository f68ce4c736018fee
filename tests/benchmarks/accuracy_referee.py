"""Odd models against the independent referee of tests/referee.py, for accuracy.py."""

from collections import Counter

from odd_models import odd_workspace
from parallel import each
from refereed import verdicts


def judged(seed):
    return verdicts(odd_workspace(seed)[0])


def referee(models=500):
    """How many Z, CLs, limits and intervals agree, name a cause, or disagree."""
    found = each(judged, range(int(models)))
    for result in found[0]:
        print(f"{result}: {dict(Counter(model[result].outcome for model in found))}")
    for seed, model in enumerate(found):
        for verdict in model.values():
            if verdict.outcome not in ("agrees", "first_order", "no_background"):
                print(f"  model {seed}, {verdict.outcome}: {verdict.detail}")


STUDIES = (referee,)
