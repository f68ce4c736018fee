"""Which uncertainties matter: for the fitted signal, for a discovery and for a limit.

`poi_shifts`, `error_parts` and `if_known` compute the numbers. This file reads the arguments and
names them.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Bools,
    Executor,
    FitError,
    Floats,
    InputError,
    Model,
    Note,
    Progress,
    Tensor,
    checked_level,
    listing,
    nearest,
    number_or_none,
    warn,
)
from countsig_hep.fit import FitPair, asimov_pair, fit_notes, widened_bound_notes
from countsig_hep.infer import doubts_among, joint_warnings, pull_remark
from countsig_hep.likelihood import Likelihood, constraints_of
from countsig_hep.studies._impacts.batches import Batches, batches_of
from countsig_hep.studies._impacts.error_parts import error_parts
from countsig_hep.studies._impacts.if_known import Cases, limit_if_known, z_if_known
from countsig_hep.studies._impacts.poi_shifts import SHIFTS, PoiShifts, poi_shifts
from countsig_hep.studies._impacts.results import GroupImpact, Impact, Impacts


def impacts(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    level: float = DEFAULT_LEVEL,
    cl: float | None = None,
    executor: Executor | None = None,
    progress: Progress = True,
) -> Impacts:
    """The impact of each nuisance parameter on the fitted POI, on the median Z and on the limit.

    Parameters
    ----------
    data : tensor or None
        The counts and auxiliary data, as `workspace.data(model)` gives them. With None the
        analysis is blind, and the nominal Asimov data with POI = 1 are fitted.
    pdf : pyhf.Model
        The model.
    init_pars, par_bounds, fixed_params : tensor, optional
        As in pyhf. Fixed parameters are left out, and the POI's bounds are ignored.
    groups : mapping, optional
        For each group's name, a pattern of parameter names or a list of them. `*` and `?` are
        wildcards, and "mc" also stands for "mc[0]", "mc[1]" and so on. By default, a datacard's
        model has the card's groups; with `{}` it has none.
    level : float
        The value of CLs at the limit.
    cl : float, optional
        The limit's confidence level, in place of `level`.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the refits. The result does not depend on it.
    progress : bool
        Whether a long run shows a bar.

    Returns
    -------
    Impacts
        It prints as a table, and has `to_dict()`, `to_csv()` and `ranked(by, top)`.

        - `poi_name`, `poi_hat`, `poi_error`: the free fit, with the error from its Hessian. The
          error is None if the POI is as low as the model allows.
        - `poi_error_stat` is that error with all constrained parameters fixed, and
          `poi_error_syst` is the rest in quadrature. A group's part is its `poi_error`.
        - `parameters`, the largest post-fit impact first. Each has its `name`, `value` and
          `error`, and its `pull` and `constraint` in units of the pre-fit width. `prefit_up`,
          `prefit_down`, `postfit_up` and `postfit_down` are the changes of the fitted POI with the
          parameter held one width away. An unconstrained parameter has None for all that need a
          pre-fit width. `second_minimum`, `one_sided` and `at_bound` mark impacts that need care.
        - `z` and `limit`: the asymptotic medians on the nominal Asimov data. Each parameter and
          each of the `groups` has `z_if_known` and `limit_if_known`, the same with it held at its
          true value. `z_if_all_known` and `limit_if_all_known` hold every nuisance parameter.
        - A number whose refit failed is None, and its name is in that entry's `failed`.

    Raises
    ------
    InputError
        If the data do not fit the model's shape or do not determine the POI, a group matches no
        free nuisance parameter, or `level` is not between 0 and 1 or contradicts `cl`.
    FitError
        If the free fit finds no minimum.

    Warns
    -----
    ValidityWarning
        With the result's `warnings`, such as for a failed refit or a second minimum.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> model = workspace.model()
    >>> result = cs.studies.impacts(workspace.data(model), model, groups={"MC": "mc"})
    >>> first = result.parameters[0]
    >>> first.name, round(first.postfit_up, 2), round(first.postfit_down, 2)
    ('top_scale', -0.11, 0.13)
    >>> [round(z, 2) for z in (result.z, result.groups[0].z_if_known, result.z_if_all_known)]
    [2.91, 2.97, 3.75]
    """
    level, notes = checked_level(level, cl)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    y = model.asimov(1.0) if data is None else model.read_data(data)
    members = _read_groups(model, groups)
    nuisance = np.flatnonzero(model.pars.nuisance).tolist()
    # The cases of what is known: each parameter, each group, and everything.
    known = [np.array([i]) for i in nuisance]
    known += [np.flatnonzero(mask) for mask in (*members.values(), model.pars.nuisance)]

    with batches_of(model, executor, progress, _refit_count(model, y, known)) as batches:
        shifts = poi_shifts(batches, y, model.initial(1.0) if data is None else None)
        z = _median_zs(batches, known, shifts.fit, blind=data is None)
        limit = _medians("limit", partial(limit_if_known, batches, level=level), known)

    pulls = _pulls(model, y, shifts)
    parameters = tuple(
        _impact(model, shifts, pulls, i, _if_known(z, limit, case))
        for case, i in enumerate(nuisance)
    )
    parts = error_parts(model, y, shifts, list(members.values()))
    grouped = tuple(
        GroupImpact(
            name,
            tuple(model.pars.named(mask)),
            *_if_known(z, limit, case=len(nuisance) + i),
            poi_error=number_or_none(parts.groups[i]),
        )
        for i, (name, mask) in enumerate(members.items())
    )
    everything = GroupImpact("(all)", (), *_if_known(z, limit, case=-1))
    notes += [*model.warnings, *joint_warnings(shifts.notes, z.on_fits), *z.notes, *limit.notes]
    notes += _on_marks(parameters, (*grouped, everything))
    warn(*doubts_among(notes))
    poi = model.pars.poi
    return Impacts(
        poi_name=model.pars.names[poi],
        poi_hat=float(shifts.value[poi]),
        poi_error=number_or_none(shifts.error[poi]),
        z=number_or_none(z.nominal),
        z_if_all_known=everything.z_if_known,
        limit=number_or_none(limit.nominal),
        limit_if_all_known=everything.limit_if_known,
        level=level,
        blind=data is None,
        parameters=parameters,
        groups=grouped,
        warnings=tuple(notes),
        poi_error_stat=number_or_none(parts.stat),
        poi_error_syst=number_or_none(parts.syst),
    ).ranked()


def _refit_count(model: Likelihood, y: Floats, known: Cases) -> int:
    """For the progress bar."""
    postfit = np.count_nonzero(model.pars.nuisance)
    prefit = np.count_nonzero(constraints_of(model, y)[1])
    second_minima = np.count_nonzero(model.interpolated)
    # The first three go up and down, and each case has a Z and a limit.
    return int(2 * (postfit + prefit + second_minima + len(known)))


class _Medians(NamedTuple):
    """The median Z or limit with nothing known, and in each case of what is known."""

    nominal: float
    values: Floats
    failed: Bools
    notes: list[Note]
    on_fits: Sequence[Note] = ()  # the warnings on the fits to the Asimov data


def _medians(what: str, compute: Callable[[Cases], tuple[float, Floats]], known: Cases) -> _Medians:
    """An error becomes a warning, since the other impacts stand without these."""

    def missing(cause: object) -> list[Note]:
        return [Note("impacts_no_median", f"There is no median {what}: {cause}.")]

    try:
        nominal, values = compute(known)
    except (InputError, FitError) as error:
        cases = len(known)
        return _Medians(np.nan, np.full(cases, np.nan), np.zeros(cases, dtype=bool), missing(error))
    notes = []
    if np.isnan(nominal):
        notes = missing("its fit failed")
    elif np.isinf(nominal):
        notes = missing("the nuisance parameters can absorb any signal")
    return _Medians(nominal, values, np.isnan(values), notes)


def _median_zs(batches: Batches, known: Cases, fit: FitPair, blind: bool) -> _Medians:
    """The median Zs, with the warnings that a nominal expected significance has."""
    model = batches.model
    on_fits: list[Note] = []

    def compute(known: Cases) -> tuple[float, Floats]:
        asimov = asimov_pair(model, None)
        on_fits.extend(fit_notes(asimov))
        on_fits.extend(widened_bound_notes(model, asimov.points))
        if not blind:
            advice = "The median Z and limit are nominal, so set the initial values to the fit's."
            on_fits.extend(pull_remark(fit, asimov, advice))
        return z_if_known(batches, known, asimov)

    return _medians("Z", compute, known)._replace(on_fits=on_fits)


class _IfKnown(NamedTuple):
    """One case's Z and limit, and the names of those that failed."""

    z: float | None
    limit: float | None
    failed: tuple[str, ...]


def _if_known(z: _Medians, limit: _Medians, case: int) -> _IfKnown:
    failed = []
    if z.failed[case]:
        failed.append("z_if_known")
    if limit.failed[case]:
        failed.append("limit_if_known")
    return _IfKnown(
        number_or_none(z.values[case]), number_or_none(limit.values[case]), tuple(failed)
    )


def _read_groups(model: Likelihood, groups: object) -> dict[str, Bools]:
    """For each group, which parameters it has."""
    if groups is None:
        return _own_groups(model)
    if not isinstance(groups, Mapping):
        raise InputError(
            f'groups must map names to patterns, as {{"jets": "JE*"}} does; got {groups!r:.80}'
        )
    members = {}
    for name, given in groups.items():
        patterns = given if isinstance(given, list | tuple) else [given]
        if not patterns or not all(isinstance(text, str) for text in (name, *patterns)):
            raise InputError(
                f"a group needs a name, and a pattern or a list of patterns, all as text; "
                f"got {name!r:.40}: {given!r:.80}"
            )
        members[name] = np.any([_matching(model, name, pattern) for pattern in patterns], axis=0)
    return members


def _own_groups(model: Likelihood) -> dict[str, Bools]:
    """A datacard's groups, without those in which nothing is free."""
    pars = model.pars
    # A group names a parameter with all its bins.
    owners = [re.sub(r"\[\d+\]$", "", name) for name in pars.names]
    members = {
        name: (np.isin(pars.names, given) | np.isin(owners, given)) & pars.nuisance
        for name, given in model.dialect.groups.items()
        if given
    }
    return {name: mask for name, mask in members.items() if mask.any()}


def _matching(model: Likelihood, group: str, pattern: str) -> Bools:
    # Brackets are no wildcards, since pyhf's names have them.
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".") + r"(\[\d+\])?"
    pars = model.pars
    matched = np.array([bool(re.fullmatch(expression, name, re.DOTALL)) for name in pars.names])
    if not (matched & pars.nuisance).any():
        hint = nearest(pattern, pars.named(pars.nuisance))
        if matched.any():
            hint = f"it matches only what is fixed or the POI: {listing(pars.named(matched))}"
        raise InputError(
            f"the pattern '{pattern}' of the group '{group}' matches no free nuisance parameter; "
            f"{hint}"
        )
    return np.asarray(matched & pars.nuisance)


def _pulls(model: Likelihood, y: Floats, shifts: PoiShifts) -> Floats:
    """[(pull, constraint), parameter]. A pull is counted from the auxiliary measurement."""
    centre, width = constraints_of(model, y)
    return np.array([shifts.value - centre, shifts.error]) / np.where(width > 0, width, np.nan)


def _impact(
    model: Likelihood, shifts: PoiShifts, pulls: Floats, i: int, if_known: _IfKnown
) -> Impact:
    prefit_up, prefit_down, postfit_up, postfit_down = map(number_or_none, shifts.shift[:, i])
    failed_shifts = [SHIFTS[kind] for kind in np.flatnonzero(shifts.failed[:, i])]
    return Impact(
        name=model.pars.names[i],
        value=float(shifts.value[i]),
        error=number_or_none(shifts.error[i]),
        pull=number_or_none(pulls[0, i]),
        constraint=number_or_none(pulls[1, i]),
        prefit_up=prefit_up,
        prefit_down=prefit_down,
        postfit_up=postfit_up,
        postfit_down=postfit_down,
        z_if_known=if_known.z,
        limit_if_known=if_known.limit,
        second_minimum=bool(shifts.second_minimum[i]),
        one_sided=bool(shifts.one_sided[i]),
        at_bound=bool(shifts.at_bound[i]),
        failed=(*failed_shifts, *if_known.failed),
    )


def _on_marks(parameters: Sequence[Impact], groups: Sequence[GroupImpact]) -> list[Note]:
    """Warnings, so that these are seen even if the parameter is far down the ranking."""
    notes = []
    if names := [x.name for x in parameters if x.second_minimum]:
        text = (
            f"The likelihood has a second minimum along {listing(names)}, or in a refit with "
            f"that parameter held. The numbers are those of the lowest minimum, so other fitters "
            f"may differ. The usual cause is a one-sided variation."
        )
        notes.append(Note("impacts_second_minimum", text))
    entries: list[Impact | GroupImpact] = [*parameters, *groups]
    if failed := [x.name for x in entries if x.failed]:
        text = (
            f"A refit failed for {listing(failed)}, so that number is missing and the place in the "
            f"ranking may be too low. The usual cause is a held value at which a yield is negative."
        )
        notes.append(Note("impacts_refit_failed", text))
    return notes
