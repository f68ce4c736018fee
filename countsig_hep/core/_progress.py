"""Progress bars."""

import sys
from typing import Any, Literal, TypeAlias

# True shows a bar only in a terminal or a notebook; "always" also in a redirected stream.
Progress: TypeAlias = bool | Literal["always"]


def progress_bar(total: int, unit: str, show: Progress) -> Any:
    """A bar on standard error that appears only once a run turns out to be long."""
    from tqdm.auto import tqdm  # Slow to import, and `countsig --help` has no use for it.

    watched = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        unit=unit,
        disable=not (show == "always" or (show and watched)),
        delay=2,
        leave=False,
        mininterval=0.1 if watched else 2,
    )
