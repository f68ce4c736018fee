"""What every package shares: errors, checked arrays, result records and executors. Internal."""

from countsig_hep.core._arrays import (
    axis_edges,
    axis_labels,
    check_same_binning,
    checked,
    checked_level,
    common_shape,
    is_histogram,
    scalar,
    unwrap,
)
from countsig_hep.core._errors import (
    FitError,
    InputError,
    MissingExtraError,
    ValidityWarning,
    check_choice,
    import_extra,
    listing,
    nearest,
    warn,
    whole_number,
)
from countsig_hep.core._parallel import Workers
from countsig_hep.core._progress import Progress, progress_bar
from countsig_hep.core._records import Record, Rows, jsonable, printable, value_text, z_text
from countsig_hep.core._types import Bools, Executor, Floats, Ints, Model, Spec, Tensor, Yields

__all__ = [
    "Bools",
    "Executor",
    "FitError",
    "Floats",
    "InputError",
    "Ints",
    "MissingExtraError",
    "Model",
    "Progress",
    "Record",
    "Rows",
    "Spec",
    "Tensor",
    "ValidityWarning",
    "Workers",
    "Yields",
    "axis_edges",
    "axis_labels",
    "check_choice",
    "check_same_binning",
    "checked",
    "checked_level",
    "common_shape",
    "import_extra",
    "is_histogram",
    "jsonable",
    "listing",
    "nearest",
    "printable",
    "progress_bar",
    "scalar",
    "unwrap",
    "value_text",
    "warn",
    "whole_number",
    "z_text",
]
