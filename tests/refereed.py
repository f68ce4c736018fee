"""The package's Z, CLs, limit and interval of a workspace, each judged by the referee.

A result is a claim on probabilities. A limit, for one, claims that CLs is above the level just
inside it, and below the level from just outside it onwards.
"""

import math
import re
import warnings
from functools import partial
from typing import NamedTuple

import helpers
import numpy as np
from referee import Chance, Model, Referee
from scipy import stats

import countsig_hep as cs

LEVEL, CL = 0.05, 0.6827
# The package has its default target errors, but fewer toys, or a few models would take hours.
MOST_TOYS = 500
# A result may be off by so many of its stated errors.
ERRORS = 3.5
# It may also be off by its method's accuracy: in Z, and as a share of a limit or of an interval.
Z_ACCURACY = {"reference": 0.002, "toys": 0.01, "rstar": 0.1}
ROOT_ACCURACY = {"reference": 0.002, "toys": 0.005, "rstar": 0.03, "asymptotic": 0.005}
# Toys, further starts of each fit, and the referee's errors by which a claim may then be missed.
ROUNDS = ((1500, 0, 1.0), (9000, 0, 2.0), (24_000, 2, 3.5))
# A result that disagrees has named the cause if it has one of these warnings.
EXCUSES = ("no_toy_in_tail", "few_toys_in_tail", "toy_fits_failed", "far_from_first_order")


class Verdict(NamedTuple):
    outcome: str  # "agrees", "disagrees", or the name of a cause
    detail: str = ""


def objection(chance, low, high):
    """None if the referee's chance lies in this range. Toys are added while that is in doubt."""
    for toys, more_starts, allowed in ROUNDS:
        found = chance(toys, more_starts)
        distance = found.distance(low, high)
        if abs(distance) <= allowed:
            return None
    return (
        f"the referee has {found.low:.4g} to {found.high:.4g}, "
        f"{distance:+.3g} errors from [{low:.4g}, {high:.4g}]"
    )


def objection_to_end(chance, level, end, margin, outwards, floor=0.0):
    """`outwards` is a typical distance, with the sign that leads to the rejected values."""
    sign = np.sign(outwards)
    if np.isinf(end):
        inside = [1000 * outwards]
        outside = []
    else:
        # With few events the accepted values have gaps, so one accepted point is enough.
        inside = end - sign * margin * np.array([1, 0, 0.02, 0.25, 0.5])
        outside = end + sign * margin + outwards * np.array([0, 0.5])
    for poi in outside:
        if poi >= floor and (text := objection(partial(chance, poi), 0, level)):
            return f"at {poi:.5g}, {text}"
    for poi in inside:
        if not (text := objection(partial(chance, max(poi, floor)), level, np.inf)):
            return None
    return f"at {poi:.5g}, {text}"


def exact(function):
    return lambda poi, *_: Chance(function(poi), function(poi))


def judge_z(result, model):
    referee = Referee(model)
    claim = f"Z = {result.z:.4g} +- {result.z_error or 0:.2g}"
    if result.method == "q0" or not referee.possible(0.0):
        r = math.sqrt(max(referee.observed(0.0), 0))
        return claim, None if np.isclose(result.z, r, 1e-4, 1e-3) else f"the referee's r is {r:.4g}"
    margin = ERRORS * (result.z_error or 0) + Z_ACCURACY[result.method]
    highest_p = stats.norm.sf(result.z - margin) if result.z > margin else 1.0
    return claim, objection(referee.discovery_p, stats.norm.sf(result.z + margin), highest_p)


def judge_cls(result, model, poi):
    referee = Referee(model)
    claim = f"CLs({poi:.4g}) = {result.cls:.4g} +- {result.cls_error or 0:.2g}"
    if result.method == "asymptotic":
        chance = exact(referee.asymptotic_cls)
        low, high = result.cls * np.array([0.99, 1.01])
    elif result.method == "rstar" and referee.observed(poi) > 0:
        # For an excess, r* leaves out the tie that makes CLs 1, as the asymptotic formulae do.
        return claim, None if result.cls > 0.45 else "the fitted POI is the larger"
    else:
        chance = referee.cls
        accuracy = Z_ACCURACY[result.method] * np.array([1, -1])
        margin = ERRORS * (result.cls_error or 0) * np.array([-1, 1])
        low, high = stats.norm.sf(stats.norm.isf(result.cls) + accuracy) + margin
    return claim, objection(partial(chance, poi), low - 1e-9, high + 1e-9)


def judge_limit(result, model):
    referee = Referee(model)
    limit = result.observed
    error = result.observed_error or 0
    chance = exact(referee.asymptotic_cls) if result.method == "asymptotic" else referee.cls
    size = limit if np.isfinite(limit) else 1 + referee.fitted_poi()
    margin = ERRORS * error + ROOT_ACCURACY[result.method] * size
    claim = f"limit {limit:.5g} +- {error:.2g}"
    return claim, objection_to_end(chance, LEVEL, limit, margin, size)


def judge_interval(result, model):
    poi = model.parameters[model.poi]
    floor = -np.inf if poi.gaussian else 0.0
    referee = Referee(model, floor)
    chance = exact(referee.asymptotic_p) if result.method == "asymptotic" else referee.two_sided_p
    length = result.high - result.low
    if not poi.gaussian:
        # On the edge of the possible values, an interval can be a single point.
        length = max(length, 0.002 * abs(result.low), 1e-6)
    if np.isinf(length):
        length = 1 + abs(referee.fitted_poi())
    claim = f"interval [{result.low:.5g}, {result.high:.5g}]"
    ends = (result.low, result.low_error or 0, -1), (result.high, result.high_error or 0, 1)
    for end, error, sign in ends:
        margin = ERRORS * error + ROOT_ACCURACY[result.method] * length
        if text := objection_to_end(chance, 1 - CL, end, margin, sign * length, floor):
            return f"{claim} +- {error:.2g}", text
    return claim, None


def cause_of(error, model):
    """An error counts as a cause only if the referee finds what it says."""
    if "background" in str(error) and not Referee(model).possible(0.0):
        return "no_background"
    if failed := re.match(r"the fit at \S+ = (\S+) did not converge.* undetermined", str(error)):
        is_flat = abs(Referee(model, -np.inf).observed(float(failed[1]))) < 4
        if is_flat:
            return "undetermined"
    return "disagrees"


def verdict(ask, judge, model):
    """The verdict and the result. A fragile default is cautious on purpose, so toys stand in."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cs.ValidityWarning)
            result = ask()
            if result.fragile and result.method != "toys":
                result = ask(method="toys")
    except (cs.InputError, cs.FitError) as error:
        return Verdict(cause_of(error, model), f"{type(error).__name__}: {error}"), None
    claim, text = judge(result, model)
    detail = f"{claim} by {result.method} {list(result.warning_codes)}: {text}"
    if text:
        causes = [code for code in EXCUSES if code in result.warning_codes]
        return Verdict(causes[0] if causes else "disagrees", detail), result
    if result.method in ("q0", "asymptotic"):
        return Verdict(
            "first_order" if "first_order" in result.warning_codes else "disagrees", detail
        ), result
    return Verdict("agrees", detail), result


def verdicts(workspace, decide=verdict):
    """The verdict on each of the four results. CLs is tested at 0.7 of the limit, or else at 1."""
    model = Model(workspace)
    data, pdf = helpers.load(workspace)

    def run(function, judge, **options):
        ask = partial(function, data, pdf, ntoys=MOST_TOYS, progress=False, **options)
        return decide(ask, judge, model)

    found = {}
    found["Z"], _ = run(cs.infer.discovery, judge_z, target_error=0.03)
    found["limit"], limit = run(cs.infer.upper_limit, judge_limit, target_error=0.02)
    poi = 0.7 * limit.observed if limit and 0 < limit.observed < np.inf else 1.0
    found["CLs"], _ = run(
        cs.infer.exclusion, partial(judge_cls, poi=poi), poi=poi, target_error=0.05
    )
    found["interval"], _ = run(cs.infer.interval, judge_interval, target_error=0.02)
    return found
