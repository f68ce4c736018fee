"""Designing an analysis: sensitivities, cuts, binnings, luminosity, signal grids and impacts."""

from countsig_hep.studies._binning import Binning, binning
from countsig_hep.studies._cuts import Cut
from countsig_hep.studies._cutscan import CutScan, cutscan
from countsig_hep.studies._grid.contours import Contour, Contours
from countsig_hep.studies._grid.grid import grid
from countsig_hep.studies._grid.reach import excluded_ranges
from countsig_hep.studies._grid.results import Grid, GridPoint
from countsig_hep.studies._impacts.impacts import impacts
from countsig_hep.studies._impacts.results import GroupImpact, Impact, Impacts
from countsig_hep.studies._luminosity import Luminosity, luminosity
from countsig_hep.studies._sensitivity import Sensitivity, sensitivity

# For the packages above; not public.
# isort: split
from countsig_hep.studies._binning import unmerged_inputs as unmerged_inputs
from countsig_hep.studies._counts import ByMethod as ByMethod
from countsig_hep.studies._counts import Observation as Observation
from countsig_hep.studies._counts import observe as observe
from countsig_hep.studies._cutscan import csv_pieces as csv_pieces
from countsig_hep.studies._cutscan import json_pieces as json_pieces
from countsig_hep.studies._grid.cross_sections import CrossSections as CrossSections
from countsig_hep.studies._grid.cross_sections import CrossSectionTable as CrossSectionTable
from countsig_hep.studies._grid.cross_sections import cross_sections_of as cross_sections_of
from countsig_hep.studies._grid.layout import Layout as Layout
from countsig_hep.studies._grid.reach import contours_with_theory as contours_with_theory
from countsig_hep.studies._grid.reach import ranges_text as ranges_text
from countsig_hep.studies._grid.reach import require_limits as require_limits
from countsig_hep.studies._grid.reach import require_uncertainty as require_uncertainty
from countsig_hep.studies._luminosity import Growth as Growth
from countsig_hep.studies._luminosity import held_text as held_text
from countsig_hep.studies._paper import CONTROL_COUNTS as CONTROL_COUNTS
from countsig_hep.studies._paper import RELATIVE_SIGMAS as RELATIVE_SIGMAS
from countsig_hep.studies._paper import SIGNALS as SIGNALS
from countsig_hep.studies._paper import TAUS as TAUS
from countsig_hep.studies._paper import ZCurves as ZCurves
from countsig_hep.studies._paper import median_curves as median_curves
from countsig_hep.studies._paper import observed_curves as observed_curves
from countsig_hep.studies._paper import paper_medians as paper_medians
from countsig_hep.studies._report import LimitReport as LimitReport
from countsig_hep.studies._report import Report as Report
from countsig_hep.studies._report import discovery_report as discovery_report
from countsig_hep.studies._report import interval_report as interval_report
from countsig_hep.studies._report import limit_report as limit_report
from countsig_hep.studies._samples.uncertainty import KNOWN as KNOWN
from countsig_hep.studies._samples.uncertainty import tau_at as tau_at
from countsig_hep.studies._sensitivity import bin_axes as bin_axes

__all__ = [
    "Binning",
    "Contour",
    "Contours",
    "Cut",
    "CutScan",
    "Grid",
    "GridPoint",
    "GroupImpact",
    "Impact",
    "Impacts",
    "Luminosity",
    "Sensitivity",
    "binning",
    "cutscan",
    "excluded_ranges",
    "grid",
    "impacts",
    "luminosity",
    "sensitivity",
]
