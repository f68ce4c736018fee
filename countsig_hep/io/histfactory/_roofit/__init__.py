"""A HistFactory model from a RooWorkspace, read with uproot alone."""

from countsig_hep.io.histfactory._roofit._workspace import read_rooworkspace

__all__ = ["read_rooworkspace"]
