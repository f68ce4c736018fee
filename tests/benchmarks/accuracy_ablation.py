"""Switch each heuristic off in turn, and see that a test fails; for accuracy.py."""

import contextlib
import io
import multiprocessing
from types import SimpleNamespace
from unittest import mock

import helpers
import numpy as np
import pytest

from countsig_hep.methods.toys import Toys

FITS = "tests/fit"
TOYS = "tests/methods/toys/test_toys.py"
PUBLISHED = "tests/methods/toys/test_published.py"
LIMITS = "tests/infer/questions/test_limit_faults.py"
INTERVALS = "tests/infer/questions/test_interval.py"
DEGENERATE = "tests/infer/questions/test_degenerate_factors.py"
ENDS = "tests/infer/questions/test_interval_ends.py"
KNOWN = "tests/infer/questions/test_known_backgrounds.py"
EXPECTED = "tests/infer/questions/test_expected_values.py"
FRAGILITY = "tests/infer/route/test_fragility.py"
GUARDS = "tests/infer/route/test_guards.py"
MODELS = "tests/likelihood/test_model.py"
NARROW = "tests/likelihood/test_narrow_constraints.py"
CHECKS = "tests/infer/route/test_toy_checks.py"
RARE = "tests/methods/toys/test_rare_outcomes.py"
CODE2 = "tests/likelihood/test_code2.py"
GLOBAL = "tests/studies/grid/test_global.py"
# The invariants are slow, and a worker of this study cannot start processes of its own.
SELECTED = "not (invariants or executor or processes)"
NO_CLEARANCE = Toys.accuracy._replace(clearance=0.0)


def nothing(*_):
    return None


# Each mechanism: the name that holds it, the value that switches it off, and where it is tested.
MECHANISMS = {
    "scattered starts": ("fit._starts._ORDINARY", (1, 0.0), FITS),
    "more starts for extreme variations": ("fit._starts._EXTREME", (4, 0.7), FITS),
    "starts that inflate a sample": ("fit._starts._LEAST_GAIN", np.inf, FITS),
    "scan for other minima": ("fit._search.move_to_lower_minima", nothing, FITS),
    "starts across the jumps of code 2": ("fit._other_minima._across_jumps", lambda *_: [], CODE2),
    "search of a variation that turns back": (
        "studies._impacts.second_minima._MOST_SLOPE",
        0.0,
        "tests/studies/impacts/test_many_parameters.py",
    ),
    "scan of a curved POI": ("fit._search._search_poi", nothing, FITS),
    "refit of a flipped signal": ("fit._search._refit_flipped_signal", nothing, FITS),
    "retreat of an infeasible start": ("fit._search._RETREATS", (), FITS),
    "free fit below the tested ones": ("fit._search.LOWER_BY", np.inf, FITS),
    "exact refit of a cheap fit": ("fit._search._MOST_MISMATCH", np.inf, FITS),
    "preference for physical minima": ("fit._physical.PENALTY", 0.0, FITS),
    "exact steps for slow fits": ("fit._local._RESCUE_ROUNDS", 0, FITS),
    "limit on the step of an alpha": ("fit._iteration._LONGEST_MOVE", np.inf, FITS),
    "mending of the profile": ("fit._profile._OTHER_MINIMUM", np.inf, FITS),
    "bounds in the POI's sigma": ("fit._response._MOST_OVERSHOOT", np.inf, DEGENERATE),
    "fits at the edges of a plateau": ("infer._questions.search._LEVEL_R", 0.0, DEGENERATE),
    "check of an interval against Z": ("infer._questions.zero_check._SLACK", np.inf, ENDS),
    "lift of a negative rate": ("fit._starts._LIFT_STEPS", 0, FITS),
    "steps that land on a bound": ("fit._descent._land_on_bound", nothing, FITS),
    "path clear of a curved wall": ("fit._local._follow_barrier_path", nothing, FITS),
    "double precision for narrow widths": (
        "likelihood._approximate._LEAST_SINGLE_WIDTH",
        0.0,
        NARROW,
    ),
    "double precision for large counts": (
        "likelihood._approximate._MOST_SINGLE_COUNT",
        np.inf,
        NARROW,
    ),
    "widening of unresolved constraints": ("likelihood._model._LEAST_WIDTH", 0.0, NARROW),
    "check of the weights": ("methods.toys._sample.check_weights", nothing, CHECKS),
    "check against first order": ("infer._route.toy_checks._MOST_SIGMAS", np.inf, CHECKS),
    "exact normsys in large bins": ("likelihood._approximate._MOST_SIGMAS", np.inf, FITS),
    "double precision for large yields": (
        "likelihood._approximate._MOST_SINGLE_YIELD",
        np.inf,
        FITS,
    ),
    "components for a rival signal": ("methods.toys._proposal.rival_signal", nothing, MODELS),
    "components along a range": ("methods.toys._proposal._REACH", np.inf, LIMITS),
    "mean slope of a far root": (
        "infer._questions.limit._error_by_mean_slope",
        lambda *_: 0.0,
        LIMITS,
    ),
    "search of surprising toys": ("methods.toys._sample._SURPRISE", np.inf, PUBLISHED),
    "even share of the fits": ("methods.toys._preselection._EVEN_SHARE", 1e-6, TOYS),
    "ceiling on a toy's priority": ("methods.toys._preselection._HEAVIEST", 200.0, TOYS),
    "heavy toys outside the strata": ("methods.toys._weights._HEAVY", np.inf, TOYS),
    "typical weight from the next strata": (
        "methods.toys._weights.ndimage",
        SimpleNamespace(maximum_filter1d=lambda medians, *_, **__: medians),
        TOYS,
    ),
    "control variates": ("methods.toys._weights._balance", lambda x: np.ones(x.shape[1]), TOYS),
    "caution in the error": ("methods.toys._weights._MOST_CAUTION", 1.0, TOYS),
    "strata that end at gaps": ("methods.toys._weights._TIE", np.inf, LIMITS),
    "least number of toys": ("methods.toys._growth._LEAST_TOYS", 0, TOYS),
    "least number of toys in the tail": ("methods.toys._growth._LEAST_IN_TAIL", 0, LIMITS),
    "end of a hopeless run": ("methods.toys._growth._HOPELESS", np.inf, TOYS),
    "node at a jump of the data's r": ("methods.toys._range._JUMP", np.inf, LIMITS),
    "node where the ranking drifts": ("methods.toys._range._MOST_DRIFT", np.inf, LIMITS),
    "close nodes for discrete toys": ("methods.toys._range._REACH_IF_DISCRETE", 9.0, KNOWN),
    "fits for every outcome": ("methods.toys._preselection._OUTCOME_SHARE", 0.0, KNOWN),
    "fits in a gap at the threshold": ("methods.toys._preselection._GAP_SHARE", 0.0, RARE),
    "least number of discrete toys": ("methods.toys._growth._LEAST_IRREGULAR", 0, KNOWN),
    "look beyond a marginal crossing": ("methods.toys._method.Toys.accuracy", NO_CLEARANCE, LIMITS),
    "doubt beside a step": ("infer._questions.search._DOUBT", 1e-9, INTERVALS),
    "two samples after a large excess": ("methods.toys._excess._LARGE_EXCESS", np.inf, EXPECTED),
    "no toys for a CLb of 1": ("methods.toys._range._CLB_IS_ONE", np.inf, EXPECTED),
    "median of a lone count": ("methods.rstar._reliability.lone_count", nothing, EXPECTED),
    "control sample": ("methods.toys._largest._CONTROL_EVERY", np.inf, GLOBAL),
    "null share of a global proposal": ("methods.toys._largest._MOST_NULL", 0.0, GLOBAL),
    "effective toys in the tail": ("infer._questions.discovery._LEAST_EFFECTIVE", 1e-9, TOYS),
    "test without power": (
        "infer._questions.cls_curves.ClsQuestion.has_power",
        lambda _: True,
        LIMITS,
    ),
    "later allowed region": ("infer._questions.search._LOOK_ALIKES", np.ones(3), LIMITS),
    "limit decides a close CLs": ("infer._questions.limit_and_cls._CLOSE_SHARE", np.nan, LIMITS),
    "probes beyond an interval's end": ("infer._questions.interval._PROBES", 0, INTERVALS),
    "shifts that the fit hides": ("infer._route.fragility._LEAST_OTHER_SHIFT", np.inf, GUARDS),
    "noise is no fragility": ("infer._route.fragility._NOISE_ERRORS", 0.0, FRAGILITY),
}


def first_failure(mechanism):
    target, value, tests = MECHANISMS[mechanism]
    arguments = ["-x", "-q", "-rf", "--tb=no", "-p", "no:cacheprovider", "-k", SELECTED]
    with (
        mock.patch(f"countsig_hep.{target}", value),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        pytest.main([*arguments, str(helpers.ROOT / tests)])
    failed = [line for line in printed.getvalue().splitlines() if line.startswith("FAILED")]
    return failed[0].partition("::")[2].partition(" - ")[0] if failed else None


def ablation(*words):
    """The first test that fails without each mechanism, or those with one of these words."""
    chosen = [name for name in MECHANISMS if not words or any(word in name for word in words)]
    # A process serves one mechanism, since pytest cannot run twice in it.
    with multiprocessing.Pool(maxtasksperchild=1) as pool:
        for name, test in zip(chosen, pool.imap(first_failure, chosen), strict=True):
            print(f"  {name}: {test or 'NO TEST FAILS'}", flush=True)


STUDIES = (ablation,)
