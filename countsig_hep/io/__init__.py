"""Files and foreign objects: ROOT, histograms, JSON, patches and checkpoints. Internal."""

from countsig_hep.io._checkpoint import Checkpoint
from countsig_hep.io._files import PathLike, json_text, read_json, source_name, write_atomically
from countsig_hep.io._histograms import label_index, sum_yields
from countsig_hep.io._meaning import check_model, idle_settings
from countsig_hep.io._patches import read_signals
from countsig_hep.io._rootfile import split_source
from countsig_hep.io._specs import build_model, chosen_measurement, read_spec, validate

__all__ = [
    "Checkpoint",
    "PathLike",
    "build_model",
    "check_model",
    "chosen_measurement",
    "idle_settings",
    "json_text",
    "label_index",
    "read_json",
    "read_signals",
    "read_spec",
    "source_name",
    "split_source",
    "sum_yields",
    "validate",
    "write_atomically",
]
