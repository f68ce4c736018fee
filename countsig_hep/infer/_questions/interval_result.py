"""The result of `interval`, and its table."""

from dataclasses import dataclass, field

from countsig_hep.core import Note, Rows, Warned, level_text, value_cell
from countsig_hep.infer._questions.fit_errors import ProfileScan
from countsig_hep.infer._route.rows import method_rows, reason_notes

_BLIND = "The analysis is blind: these are the nominal Asimov data with the signal."


@dataclass(frozen=True, repr=False)
class Interval(Warned):
    """The fitted POI with its errors, and the unified interval from `low` to `high` at `cl`.

    -2 ln L has risen by 1 at `poi_hat - error_down` and at `poi_hat + error_up`. An end or an error
    that does not exist is infinite. The errors of the ends are None unless they were sampled. If
    the result is `fragile`, `alternatives` has the interval's length by each method. `ntoys`
    counts the toys that were fitted and `seed` repeats them; both are None if none ran.
    """

    poi_hat: float
    error_down: float
    error_up: float
    low: float
    high: float
    low_error: float | None
    high_error: float | None
    cl: float
    method: str
    method_reason: str
    scan: ProfileScan
    poi_name: str
    blind: bool
    warnings: tuple[Note, ...]
    fragile: bool = False
    alternatives: dict[str, float] | None = field(default=None, hash=False)
    seed: int | None = None
    ntoys: int | None = None

    def _tables(self) -> list[Rows]:
        title = f"{level_text(1 - self.cl)} CL interval"
        rows: Rows = [
            (f"fitted {self.poi_name}", value_cell(self.poi_hat)),
            ("error down", value_cell(self.error_down)),
            ("error up", value_cell(self.error_up)),
            (f"{title}, low", value_cell(self.low, self.low_error or None)),
            (f"{title}, high", value_cell(self.high, self.high_error or None)),
        ]
        return [[*rows, *method_rows(self, "length")]]

    def _notes(self) -> list[str]:
        notes = [*reason_notes(self.method_reason), *super()._notes()]
        return [_BLIND, *notes] if self.blind else notes
