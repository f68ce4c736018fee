"""Results as matplotlib plots (the extra `plot`).

Each function draws on `ax`, or on a new figure, and returns the axes. Fonts and line colours come
from the active style.
"""

from countsig_hep.plot._counting import cutscan, luminosity, sensitivity
from countsig_hep.plot._inference import crosscheck, grid
from countsig_hep.plot._paper import figures

# For the packages above; not public.
# isort: split
from countsig_hep.plot._canvas import file_format as file_format
from countsig_hep.plot._canvas import new_figure as new_figure
from countsig_hep.plot._canvas import save as save
from countsig_hep.plot._counting import observation as observation
from countsig_hep.plot._inference import points as points

__all__ = ["crosscheck", "cutscan", "figures", "grid", "luminosity", "sensitivity"]
