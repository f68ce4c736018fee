"""Opening a ROOT file, and naming the cause of whatever goes wrong while it is read."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

from countsig_hep.core import InputError

# It may be chained, as in simplecache::root://host//file.root.
URL = re.compile(r"(?:.*::)?[A-Za-z][A-Za-z0-9+.-]+://[^/]*")


@contextlib.contextmanager
def opened(path: str, **options: Any) -> Iterator[Any]:
    """The file's top directory; the `options` are uproot's."""
    import uproot  # Slow to import, and commands on workspaces have no use for it.

    with explained(path), contextlib.ExitStack() as stack:
        if URL.match(path):
            yield stack.enter_context(uproot.open({path: None}, array_cache=None, **options))
            return
        # As a stream, so that no colon in the name is taken for a protocol or a key.
        stream = stack.enter_context(open(os.path.expanduser(path), "rb"))
        if stream.read(4) != b"root":
            raise InputError(f"{path} is not a ROOT file")
        size = os.fstat(stream.fileno()).st_size
        wide = int.from_bytes(stream.read(8)[:4], "big") >= 1_000_000
        end = int.from_bytes(stream.read(8 if wide else 4), "big")
        if size < max(end, 100):
            raise InputError(f"{path} is truncated: it ends after {size} bytes")
        yield stack.enter_context(uproot.open(stream, array_cache=None, **options))


@contextlib.contextmanager
def explained(path: str) -> Iterator[None]:
    """Around the reading of a file: whatever goes wrong becomes an InputError."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"there is not enough memory to read {path}; use fewer bins or fewer samples, or "
            f"write a tree with smaller baskets"
        ) from None
    except Exception as error:  # uproot, its decompressors and its protocols raise many types.
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        cause = "" if URL.match(path) else "the file is damaged: "
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"cannot read {path}: {cause}{type(error).__name__}: {detail}") from error
