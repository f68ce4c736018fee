"""What `fit` returns, and its tables."""

from dataclasses import dataclass, field
from typing import Any

from countsig_hep.core import (
    Floats,
    Header,
    Note,
    Number,
    Record,
    Rows,
    Tag,
    Warned,
    fitted_cell,
    value_cell,
)
from countsig_hep.io import csv_text

ByBin = tuple[float, ...]
# The table lists so many parameters, the most pulled ones.
_MOST_LISTED = 20
_TOTAL = "total"


@dataclass(frozen=True, repr=False)
class FittedParameter(Record):
    """One free parameter.

    Attributes
    ----------
    name : str
        Such as "jes" or "mc[0]".
    value, error : float
        The error is from the Hessian, and None if the data leave the parameter undetermined.
    pull : float or None
        The value's distance from its auxiliary measurement, in units of the constraint's width.
        None without a constraint.
    """

    name: str
    value: float
    error: float | None
    pull: float | None

    def _tables(self) -> list[Rows]:
        return [_parameter_rows([self])]


@dataclass(frozen=True, repr=False)
class ChannelYields(Record):
    """One channel before and after the fit. Each tuple has a number for each bin.

    Attributes
    ----------
    name : str
        The channel's name.
    observed : tuple of float or None
        The counts; None in a blind analysis.
    samples, sample_errors : dict
        Each sample's fitted yields and their errors, by its name.
    total, error : tuple of float
        The fitted sum of the samples, and its error.
    prefit, prefit_error, prefit_samples, prefit_sample_errors
        The same at the initial values, where only the constrained parameters have an error.
    edges : tuple of float or None
        The edges of the bins, if the model's file has them.
    summed : ChannelYields or None
        The whole channel as one bin, with the errors of those sums. It has no `summed` itself.
    """

    name: str
    observed: ByBin | None
    samples: dict[str, ByBin]
    sample_errors: dict[str, ByBin]
    total: ByBin
    error: ByBin
    prefit: ByBin
    prefit_error: ByBin
    prefit_samples: dict[str, ByBin]
    prefit_sample_errors: dict[str, ByBin]
    edges: tuple[float, ...] | None = None
    summed: "ChannelYields | None" = None

    def _entries(self, i: int) -> list[tuple[str, float, float, float, float]]:
        """For bin i: each sample and then the total, as (name, prefit, error, fitted, error)."""
        columns = (self.prefit_samples, self.prefit_sample_errors, self.samples, self.sample_errors)
        entries: list[Any] = [(name, *(each[name][i] for each in columns)) for name in self.samples]
        totals = (self.prefit, self.prefit_error, self.total, self.error)
        entries.append((_TOTAL, *(each[i] for each in totals)))
        return entries

    def _tables(self) -> list[Rows]:
        whole = self.summed or self
        bins = f" ({len(self.total)} bins)" if len(self.total) > 1 else ""
        rows: Rows = [Header([self.name + bins, "pre-fit", "post-fit"])]
        for name, prefit, prefit_error, fitted, error in whole._entries(0):
            rows.append((name, _yield_cell(prefit, prefit_error), _yield_cell(fitted, error)))
        if whole.observed is not None:
            rows.append(("observed", "", Number(whole.observed[0])))
        return [rows]


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Record):
    """The test of the fitted model against the saturated one, which explains every datum.

    Attributes
    ----------
    statistic : float
        -2 ln of the ratio of their likelihoods, constraints included.
    ndof : int
        The number of bins, less that of the free parameters without a constraint.
    p, p_error : float or None
        The chance of a fit as bad or worse, and its error by toys. Without a degree of
        freedom there is no test, and no `p`.
    p_asymptotic : float or None
        The same by the chi-squared formula, which needs many events in every bin.
    method : str or None
        "toys" or "asymptotic"; None if there is no test.
    ntoys, seed : int or None
        How many toys were drawn, and the seed that gives them again.
    p_is_bound : bool
        Whether `p` is only an upper bound, at 99.9% CL. Its error is then infinite.
    """

    statistic: float
    ndof: int
    p: float | None
    p_error: float | None
    p_asymptotic: float | None
    method: str | None
    ntoys: int | None = None
    seed: int | None = None
    p_is_bound: bool = False

    def _tables(self) -> list[Rows]:
        if self.method is None:
            return [[("goodness of fit", "no test: the fit has no degree of freedom")]]
        rows: Rows = [
            ("-2 ln L over the saturated model", Number(self.statistic, ".2f")),
            ("degrees of freedom", self.ndof),
            ("goodness of fit, p", _p_cell(self.p, self.p_error)),
            ("method", Tag(self.method)),
        ]
        if self.method == "toys":
            rows.append(("asymptotic p", _p_cell(self.p_asymptotic)))
        return [rows]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Warned):
    """A fit with its yields, from `infer.fit`. It prints as tables, and has `to_csv()`.

    Attributes
    ----------
    poi_name : str
        The parameter of interest (POI).
    poi : float or None
        The value at which it was held; None if it was fitted.
    blind : bool
        Whether the fit is to the nominal expectation, and not to observed data.
    parameters : tuple of FittedParameter
        The free parameters.
    correlation : numpy.ndarray
        Their correlation matrix, in that order. An undetermined parameter has NaN.
    channels : tuple of ChannelYields
        The regions of the analysis, without the channels that only hold a constraint.
    signal_samples : tuple of str
        The samples that depend on the POI.
    goodness_of_fit : GoodnessOfFit or None
        None in a blind analysis.
    warnings, warning_codes : tuple of str
        What needs care, such as a parameter on its bound.
    """

    poi_name: str
    poi: float | None
    blind: bool
    parameters: tuple[FittedParameter, ...]
    correlation: Floats
    channels: tuple[ChannelYields, ...]
    signal_samples: tuple[str, ...]
    goodness_of_fit: GoodnessOfFit | None
    warnings: tuple[Note, ...] = field(default=())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fit) and self.to_dict() == other.to_dict()

    def to_csv(self) -> str:
        """The yields: a row for each channel, bin and sample, and for their sums.

        `bin` is a number from 0 or "all", and `kind` is "sample" or "total". Text that a
        spreadsheet would run as a formula gets a leading '.
        """
        header = ("prefit", "prefit_error", "postfit", "postfit_error", "observed")
        rows: Rows = [("channel", "bin", "sample", "kind", *header)]
        for channel in self.channels:
            places = [(i, channel, i) for i in range(len(channel.total))]
            for label, yields, i in (*places, ("all", channel.summed or channel, 0)):
                *samples, (_, *total) = yields._entries(i)
                rows += [(channel.name, label, name, "sample", *x, None) for name, *x in samples]
                observed = None if yields.observed is None else yields.observed[i]
                rows.append((channel.name, label, _TOTAL, "total", *total, observed))
        return csv_text(rows)

    def _listed(self) -> list[FittedParameter]:
        """The POI and the free factors, and then the most pulled, which get at least half."""
        poi = [each for each in self.parameters if each.name == self.poi_name]
        others = [each for each in self.parameters if each.name != self.poi_name]
        factors = [each for each in others if each.pull is None]
        pulled = [each for each in others if each.pull is not None]
        pulled.sort(key=lambda each: -abs(each.pull or 0))
        room = _MOST_LISTED - min(len(pulled), _MOST_LISTED // 2)
        return ((poi + factors)[:room] + pulled)[:_MOST_LISTED]

    def _tables(self) -> list[Rows]:
        tables = [rows for channel in self.channels for rows in channel._tables()]
        if self.parameters:
            tables.append(_parameter_rows(self._listed()))
        return tables + (self.goodness_of_fit._tables() if self.goodness_of_fit else [])

    def _notes(self) -> list[str]:
        notes = []
        if self.poi is not None:
            notes.append(f"{self.poi_name} is held at {self.poi:g}, also before the fit.")
        if len(self.parameters) > _MOST_LISTED:
            notes.append(
                f"These are {_MOST_LISTED} of {len(self.parameters)} free parameters, the most "
                f"pulled first. JSON has them all."
            )
        if self.blind:
            notes.append("The analysis is blind: the fit is to the nominal expectation.")
        return [*notes, *super()._notes()]


def _yield_cell(value: float, error: float) -> Number | str:
    # An error that is only rounding would ask for too many digits.
    has_error = error > 1e-6 * abs(value) and error > 1e-9
    return fitted_cell(value, error) if has_error else Number(round(value, 9) + 0, ".5g")


def _p_cell(p: float | None, error: float | None = None) -> Number | str:
    return Number(p, ".3g") if p is not None and not error else value_cell(p, error)


def _parameter_rows(parameters: list[FittedParameter]) -> Rows:
    rows: Rows = [Header(["parameter", "fitted", "pull"])]
    for each in parameters:
        # Adding 0 turns the -0.0 that rounding may leave into 0.0.
        pull = None if each.pull is None else Number(round(each.pull, 2) + 0, "+.2f")
        rows.append((each.name, fitted_cell(each.value, each.error), pull))
    return rows
