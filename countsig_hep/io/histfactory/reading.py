"""Telling ROOT's three forms of a model by their content."""

import json
import os
from typing import Any

from countsig_hep.io._files import ROOT_MAGIC, PathLike
from countsig_hep.io.root._rootfile import split_source


def root_file(source: PathLike) -> tuple[str, str | None] | None:
    """The path and the workspace's name, if `source` is a ROOT file or "file.root:NAME"."""
    path, name = split_source(os.fspath(source))
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as stream:
            is_root = stream.read(len(ROOT_MAGIC)) == ROOT_MAGIC
    except OSError:
        return None  # Reading it as text will say why.
    return (path, name or None) if is_root else None


def is_xml(raw: bytes) -> bool:
    return raw[:4096].decode(json.detect_encoding(raw), "replace").lstrip().startswith("<")


def is_hs3(document: Any) -> bool:
    if not isinstance(document, dict) or "channels" in document:
        return False
    metadata = document.get("metadata")
    return "distributions" in document or (isinstance(metadata, dict) and "hs3_version" in metadata)
