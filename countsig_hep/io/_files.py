"""JSON in whatever encoding it was saved, and files that are written whole or not at all."""

import csv
import gzip
import io
import json
import os
import re
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from countsig_hep.core import InputError

PathLike: TypeAlias = str | os.PathLike[str]

# The version follows, whereas a card's title goes on as text.
ROOT_MAGIC = b"root\0"
MAX_JSON_BYTES = 256 * 2**20
MAX_JSON_DEPTH = 64
# Each takes some 100 bytes of memory for two of text. No workspace of the allowed size has more.
MAX_JSON_CONTAINERS = 16_000_000
_ESCAPE, _STRING = re.compile(r"\\."), re.compile(r'"[^"]*"')
# No line of JSON opens with a bare word.
_CARD_LINE = re.compile(r"(?:^|[\r\n])[^\S\r\n]*(?:[ijk]max|bin|process|rate|shapes)\s")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def source_name(path: PathLike) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def read_json(path: PathLike) -> Any:
    """A JSON file, or standard input for "-": UTF-8, -16 or -32, and gzipped or not."""
    return parse_json(read_bytes(path), source_name(path))


def is_datacard(raw: bytes) -> bool:
    text = raw.decode(json.detect_encoding(raw), "replace").strip()
    if text[:1] + text[-1:] == "{}":
        return False  # Spares the search in a large workspace.
    return _CARD_LINE.search(text) is not None


def parse_json(raw: bytes, name: str) -> Any:
    try:
        return _parsed(raw, name)
    except MemoryError:
        raise InputError(
            f"there is not enough memory to read the {len(raw) / 2**20:.0f} MiB of JSON in {name}"
        ) from None


def _parsed(raw: bytes, name: str) -> Any:
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name} is not JSON text: line {line} has the byte 0x{raw[error.start]:02x}, which is "
            f"not valid {error.encoding}; if it is a workspace or patch, save it as UTF-8"
        ) from None
    if not text.strip():
        raise InputError(f"{name} is empty")
    if text.lstrip().startswith("<"):
        raise InputError(f"{name} is not JSON but XML or HTML")
    _check_brackets(text, name)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if is_datacard(raw):
            raise InputError(
                f"{name} is not JSON but a Combine datacard; in Python, use read_datacard"
            ) from None
        raise InputError(
            f"{name} is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None


def read_bytes(path: PathLike) -> bytes:
    """A text file, or standard input for "-", unpacked if it is gzipped."""
    name = source_name(path)
    too_large = InputError(f"{name} is larger than the limit of {MAX_JSON_BYTES // 2**20} MiB")
    try:
        if path == "-":
            raw = sys.stdin.buffer.read(MAX_JSON_BYTES + 1)
        else:
            with open(path, "rb") as stream:
                if os.fstat(stream.fileno()).st_size > MAX_JSON_BYTES:
                    raise too_large
                raw = stream.read(MAX_JSON_BYTES + 1)
        if raw[:2] == b"\x1f\x8b":
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_JSON_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged or truncated gzip file ({error})") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if len(raw) > MAX_JSON_BYTES:
        raise too_large
    if raw[257:262] == b"ustar":
        raise InputError(f"{name} is a tar archive: unpack it, and name the JSON file inside")
    if raw.startswith(ROOT_MAGIC):
        raise InputError(
            f"{name} is not JSON but a ROOT file. A RooWorkspace is read from a file that is named "
            f"as the workspace, and is neither piped nor gzipped"
        )
    return raw


def _check_brackets(text: str, name: str) -> None:
    outside_strings = _STRING.sub("", _ESCAPE.sub("", text)).encode("ascii", "ignore")
    brackets = np.frombuffer(outside_strings.translate(None, _NOT_BRACKETS), dtype=np.int8)
    if brackets.size > 2 * MAX_JSON_CONTAINERS:
        raise InputError(
            f"{name} has more than the limit of {MAX_JSON_CONTAINERS:,} lists and objects"
        )
    # In ASCII the opening brackets have bit 1 set, and the closing ones do not.
    if np.cumsum((brackets & 2) - 1, dtype=np.int32).max(initial=0) > MAX_JSON_DEPTH:
        raise InputError(f"{name} is nested deeper than the limit of {MAX_JSON_DEPTH} levels")


def json_text(value: Any) -> str:
    return json.dumps(value, indent=2, allow_nan=False) + "\n"


def write_atomically(path: PathLike, content: str | bytes | Iterable[str]) -> None:
    """`content` may come in pieces, so that a large file is never held whole."""
    pieces = [content] if isinstance(content, str | bytes) else content
    data = (x.encode(errors="backslashreplace") if isinstance(x, str) else x for x in pieces)
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as stream:  # A device or a pipe must not be replaced.
                stream.writelines(data)
            return
        target = Path(os.path.realpath(path))
        temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(temporary, "xb") as stream:
                stream.writelines(data)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}") from None


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading '."""
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    formula = isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if formula else cell
