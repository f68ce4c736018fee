"""ROOT's own models: HistFactory XML, HS3 and RooWorkspaces, read without ROOT."""
