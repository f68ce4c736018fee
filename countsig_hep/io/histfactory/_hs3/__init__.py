"""HS3 0.2, the JSON form of a RooWorkspace, where it holds a HistFactory model."""

from countsig_hep.io.histfactory._hs3._document import read_hs3

__all__ = ["read_hs3"]
