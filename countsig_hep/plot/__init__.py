"""Results as matplotlib plots (the extra `plot`).

Each function draws on `ax`, or on a new figure, and returns the axes. Fonts and line colours come
from the active style. `title`, `xlabel` and `ylabel` may be in ROOT's notation or mathtext.
Every plot leaves room for an experiment's label, which may be added afterwards.
"""

from countsig_hep.plot._binning import binning
from countsig_hep.plot._correlation import correlation
from countsig_hep.plot._counting import luminosity, sensitivity
from countsig_hep.plot._cutscan import cutscan
from countsig_hep.plot._fit import fit
from countsig_hep.plot._grid import grid
from countsig_hep.plot._impacts import impacts
from countsig_hep.plot._inference import crosscheck, limit
from countsig_hep.plot._paper import figures
from countsig_hep.plot._profile import discovery, interval

# For the packages above; not public.
# isort: split
from countsig_hep.plot._boundary import Boundary as Boundary
from countsig_hep.plot._canvas import file_format as file_format
from countsig_hep.plot._canvas import new_figure as new_figure
from countsig_hep.plot._canvas import save as save
from countsig_hep.plot._correlation import correlation_alone as correlation_alone
from countsig_hep.plot._counting import observation as observation
from countsig_hep.plot._fit import fit_alone as fit_alone
from countsig_hep.plot._fit_bins import check_channel as check_channel
from countsig_hep.plot._impacts import impacts_alone as impacts_alone
from countsig_hep.plot._inference import limit_with_name as limit_with_name
from countsig_hep.plot._profile import profile as profile
from countsig_hep.plot._style import Look as Look

__all__ = [
    "binning",
    "correlation",
    "crosscheck",
    "cutscan",
    "discovery",
    "figures",
    "fit",
    "grid",
    "impacts",
    "interval",
    "limit",
    "luminosity",
    "sensitivity",
]
