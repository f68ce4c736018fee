"""CLs and upper limits of a pyhf model: the public functions, and both together for a report."""

from dataclasses import replace

import numpy as np

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Executor,
    Floats,
    InputError,
    Model,
    Note,
    Progress,
    Seed,
    Tensor,
    check_choice,
    checked_level,
    scalar,
)
from countsig_hep.fit import Profile
from countsig_hep.infer._cls import Cls
from countsig_hep.infer._docs import documented
from countsig_hep.infer._limit import UpperLimit
from countsig_hep.infer._limit_results import Exclusion, Limit
from countsig_hep.infer._remarks import announced, joint_warnings
from countsig_hep.infer._route import Settled, settle
from countsig_hep.likelihood import Likelihood, plain
from countsig_hep.methods import ToySettings, method_name, toy_settings

# A limit is close to a POI within this share of it, or within so many errors.
_CLOSE_SHARE, _CLOSE_ERRORS = 0.25, 5


def exclusion_profile(
    model: Likelihood, y: Floats | None, test_stat: str, hints: Floats | None = None
) -> Profile:
    """Of the data, or for None of the nominal expectation without a signal."""
    check_choice("test_stat", test_stat, ("qtilde", "q"))
    floor = 0.0 if test_stat == "qtilde" else -np.inf
    return Profile.of(model, model.asimov(0.0) if y is None else y, floor, hints)


def _is_feasible(profile: Profile, poi: float) -> bool:
    # A fit at this value would steer later searches, so make one only if it is needed.
    model = profile.model
    if (model.rates(model.with_poi(profile.null.tested.theta, [poi])) > 0).all():
        return True
    return bool(profile.feasible(np.array([poi]))[0])


def require_feasible(profile: Profile, poi: float) -> None:
    if not _is_feasible(profile, poi):
        raise InputError(f"the model has a negative or undefined yield at POI = {poi:g}")


def cls_at(
    profile: Profile, poi: float, method: str, options: ToySettings, blind: bool
) -> Exclusion:
    if not poi:
        # The two hypotheses are the same; the tails are pyhf's.
        cls, half = (None, None) if blind else (1.0, 0.5)
        reason = "At a POI of 0, CLs is 1 by any method."
        name = "asymptotic"
        return Exclusion(0.0, cls, None, half, half, (1.0,) * 5, name, (), reason, name)
    require_feasible(profile, poi)
    question = Cls(profile, poi, Cls.all_curves(blind))
    return question.result(*settle([question], method, options))


def limit_at(
    profile: Profile,
    level: float,
    method: str,
    options: ToySettings,
    blind: bool,
    scan: Floats | None = None,
) -> Limit:
    question = UpperLimit(profile, level, UpperLimit.all_curves(blind), scan)
    return question.result(*settle([question], method, options))


def joint_questions(
    profile: Profile, poi: float, level: float, blind: bool
) -> tuple[UpperLimit, Cls]:
    """The limit and CLs at `poi`, which share their fits and their r*."""
    limit = UpperLimit(profile, level, UpperLimit.all_curves(blind))
    return limit, Cls(profile, poi, limit.curves, limit.rstar)


def joint_results(
    limit: UpperLimit, cls: Cls, method: str, options: ToySettings
) -> tuple[Limit, Exclusion]:
    """By one method, and in agreement on whether the tested POI is excluded."""
    first, second = settle([limit, cls], method, options)
    toys, excluded = first.answer.method, cls.headline(second.answer) < limit.level
    margin = cls.poi - limit.headline(first.answer)
    # Further apart, the two can differ rightly: interference allows a later range of the POI.
    close = abs(margin) < max(_CLOSE_SHARE * cls.poi, _CLOSE_ERRORS * first.answer.errors[0])
    if toys.sampled and close and excluded != (margin > 0):
        # The limit is that POI within the errors of the two samples, so one of them must decide.
        second = replace(second, answer=cls.ask(toys, options))
    return limit.result(first), cls.result(second)


def _limit_and_cls(
    profile: Profile, level: float, method: str, options: ToySettings, blind: bool
) -> tuple[Limit, Exclusion]:
    limit, cls = joint_questions(profile, 1.0, level, blind)
    if _is_feasible(profile, 1.0):
        return joint_results(limit, cls, method, options)
    (first,) = settle([limit], method, options)
    note = Note("negative_yield", "At POI = 1 the model has a negative yield, so CLs there is 0.")
    second = Settled(cls.first_order, "The signal is impossible.", (note,), None)
    return limit.result(first), cls.result(second)


def exclusion_and_limit(
    model: Likelihood,
    y: Floats | None,
    method: str,
    options: ToySettings,
    level: float | None,
    test_stat: str = "qtilde",
    nominal: bool = False,
) -> tuple[Exclusion, Limit | None]:
    """CLs at POI = 1 and, with a `level`, the limit. Expected values are post-fit or `nominal`."""

    def both(given: Floats | None) -> tuple[Limit | None, Exclusion]:
        profile = exclusion_profile(model, given, test_stat)
        if level is None:
            return None, cls_at(profile, 1.0, method, options, given is None)
        return _limit_and_cls(profile, level, method, options, given is None)

    limit, cls = both(y)
    if y is None or not nominal:
        return cls, limit
    nominal_limit, nominal_cls = both(None)
    cls = replace(
        cls,
        expected=nominal_cls.expected,
        expected_method=nominal_cls.method,
        warnings=joint_warnings(cls.warnings, nominal_cls.warnings),
    )
    if limit and nominal_limit:
        scan = nominal_limit.scan
        bands = [np.interp(limit.scan.poi, scan.poi, band).tolist() for band in scan.expected]
        observed_only = [
            x for x in limit.warnings if x.code != "no_limit" or limit.observed == np.inf
        ]
        limit = replace(
            limit,
            expected=nominal_limit.expected,
            expected_error=nominal_limit.expected_error,
            expected_method=nominal_limit.method,
            scan=replace(limit.scan, expected=tuple(map(tuple, bands))),
            warnings=joint_warnings(observed_only, nominal_limit.warnings),
        )
    return cls, limit


@documented
def exclusion(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    poi: float = 1.0,
    method: str = "auto",
    test_stat: str = "qtilde",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> Exclusion:
    """CLs of a signal, observed and expected: CLs+b / CLb, with ties counted in both.

    Parameters
    ----------
    {blind_data}
    {model}
    poi : float, optional
        The tested value of the parameter of interest.
    {limit_method}
    {test_stat}
    {ntoys}
    target_error : float, optional
        Toys run until the relative error of CLs is below this. The default is 0.05, which widens
        for a CLs below 0.01.
    {running}

    Returns
    -------
    Exclusion
        The observed CLs, and five expected values without a signal, which are post-fit.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(3.8, 5.0, tau=2.0, n=3, m=10)
    >>> model = workspace.model()
    >>> result = cs.infer.exclusion(workspace.data(model), model)
    >>> round(result.cls, 4), result.method
    (0.0995, 'reference')
    """
    name, tested = method_name(method), scalar("poi", plain(poi), "non-negative")
    options = toy_settings(ntoys, target_error, seed, executor, progress)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    profile = exclusion_profile(model, None if data is None else model.read_data(data), test_stat)
    return announced(cls_at(profile, tested, name, options, data is None), options)


@documented
def upper_limit(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    level: float = DEFAULT_LEVEL,
    method: str = "auto",
    test_stat: str = "qtilde",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
    cl: float | None = None,
) -> Limit:
    """The CLs upper limit on the parameter of interest (POI), with its five expected limits.

    No range is needed, and bounds on the POI are ignored.

    Parameters
    ----------
    {blind_data}
    {model}
    {level}
    {limit_method}
    {test_stat}
    {ntoys}
    target_error : float, optional
        Toys run until the relative error of each limit is below this. The default is 0.02 for the
        observed and the median limit, and 0.05 for the bands. A band on a step of discrete data
        can keep a larger error, which `expected_error` gives.
    {running}
    {cl}

    Returns
    -------
    Limit
        The observed and the expected limits, which are post-fit, and CLs along the POI. A limit
        that does not exist is infinite.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(1.0, 0.43, n=0)
    >>> model = workspace.model()
    >>> round(cs.infer.upper_limit(workspace.data(model), model).observed, 3)
    2.996
    """
    name, (alpha, notes) = method_name(method), checked_level(level, cl)
    options = toy_settings(ntoys, target_error, seed, executor, progress)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    profile = exclusion_profile(model, None if data is None else model.read_data(data), test_stat)
    return announced(limit_at(profile, alpha, name, options, data is None), options, notes)
