"""Designing an analysis: sensitivities, cut scans, luminosity and signal grids."""

from countsig_hep.studies._cutscan import cutscan
from countsig_hep.studies._grid import grid
from countsig_hep.studies._luminosity import luminosity
from countsig_hep.studies._sensitivity import sensitivity

# For the packages above; not public.
# isort: split
from countsig_hep.studies._counts import Observation as Observation
from countsig_hep.studies._counts import observe as observe
from countsig_hep.studies._cutscan import CutScan as CutScan
from countsig_hep.studies._grid import Grid as Grid
from countsig_hep.studies._grid import GridPoint as GridPoint
from countsig_hep.studies._luminosity import Growth as Growth
from countsig_hep.studies._luminosity import Luminosity as Luminosity
from countsig_hep.studies._paper import CONTROL_COUNTS as CONTROL_COUNTS
from countsig_hep.studies._paper import RELATIVE_SIGMAS as RELATIVE_SIGMAS
from countsig_hep.studies._paper import SIGNALS as SIGNALS
from countsig_hep.studies._paper import TAUS as TAUS
from countsig_hep.studies._paper import Curves as Curves
from countsig_hep.studies._paper import median_curves as median_curves
from countsig_hep.studies._paper import observed_curves as observed_curves
from countsig_hep.studies._paper import paper_medians as paper_medians
from countsig_hep.studies._report import report as report
from countsig_hep.studies._sensitivity import Sensitivity as Sensitivity
from countsig_hep.studies._uncertainty import KNOWN as KNOWN
from countsig_hep.studies._uncertainty import tau_at as tau_at

__all__ = ["cutscan", "grid", "luminosity", "sensitivity"]
