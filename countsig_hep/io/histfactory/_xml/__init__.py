"""HistFactory's XML configuration, read as ROOT's `hist2workspace` builds it."""

from countsig_hep.io.histfactory._xml._combination import read_xml

__all__ = ["read_xml"]
