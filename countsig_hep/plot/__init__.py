"""Results as matplotlib plots (the extra `plot`).

Each function draws on `ax`, or on a new figure, and returns the axes. Fonts and line colours come
from the active style.
"""

from countsig_hep.plot._counting import cutscan, luminosity, sensitivity
from countsig_hep.plot._inference import crosscheck, grid
from countsig_hep.plot._paper import figures

__all__ = ["crosscheck", "cutscan", "figures", "grid", "luminosity", "sensitivity"]
