"""Designing an analysis: sensitivities, cut scans, luminosity and signal grids."""

from countsig_hep.studies._cutscan import cutscan
from countsig_hep.studies._grid import grid
from countsig_hep.studies._luminosity import luminosity
from countsig_hep.studies._sensitivity import sensitivity

__all__ = ["cutscan", "grid", "luminosity", "sensitivity"]
