"""Files and objects: ROOT, histograms, JSON, datacards, patches and checkpoints. Internal."""

from countsig_hep.io import datacard
from countsig_hep.io._checkpoint import Checkpoint
from countsig_hep.io._files import (
    PathLike,
    csv_text,
    json_text,
    parse_json,
    read_bytes,
    read_json,
    source_name,
    write_atomically,
)
from countsig_hep.io._open_bounds import is_open_bound
from countsig_hep.io.root._histograms import (
    Part,
    PartReader,
    added,
    holds_yields,
    summed,
    within_memory,
)
from countsig_hep.io.root._rootfile import Catalogue, split_source
from countsig_hep.io.root._wildcards import Wanted, matches
from countsig_hep.io.trees._trees import Filling
from countsig_hep.io.workspace import dialects, sources, variations
from countsig_hep.io.workspace._deferred import (
    build_if_edited,
    clips_of,
    dialect_of,
    excerpt,
    is_unbuilt,
    main_model_like,
)
from countsig_hep.io.workspace._forms import Form, forms_of
from countsig_hep.io.workspace._meaning import check_model, idle_settings
from countsig_hep.io.workspace._patches import Signal, read_signals
from countsig_hep.io.workspace._specs import (
    ModelChoice,
    build_model,
    check_poi,
    chosen_measurement,
    read_spec,
)
from countsig_hep.io.workspace._workspace import lost_dialect

__all__ = [
    "Catalogue",
    "Checkpoint",
    "Filling",
    "Form",
    "ModelChoice",
    "Part",
    "PartReader",
    "PathLike",
    "Signal",
    "Wanted",
    "added",
    "build_if_edited",
    "build_model",
    "check_model",
    "check_poi",
    "chosen_measurement",
    "clips_of",
    "csv_text",
    "datacard",
    "dialect_of",
    "dialects",
    "excerpt",
    "forms_of",
    "holds_yields",
    "idle_settings",
    "is_open_bound",
    "is_unbuilt",
    "json_text",
    "lost_dialect",
    "main_model_like",
    "matches",
    "parse_json",
    "read_bytes",
    "read_json",
    "read_signals",
    "read_spec",
    "source_name",
    "sources",
    "split_source",
    "summed",
    "variations",
    "within_memory",
    "write_atomically",
]
