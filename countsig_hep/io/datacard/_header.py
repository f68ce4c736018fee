"""The header of a datacard, up to its `rate` line: channels, processes, data and shape files."""

import re
from collections.abc import Iterator

from countsig_hep.core import InputError, nearest
from countsig_hep.io.datacard._card import ARGUMENTS, FROM_HISTOGRAM, Card, CardLine, ProcessColumn
from countsig_hep.io.datacard._differences import CombineDifferences

_DIRECTIVES = {*ARGUMENTS, "param", "rateParam", "autoMCStats"}
_PROCESS_ID = re.compile(r"[-+]?[0-9]{1,18}")


def read_header(lines: Iterator[CardLine], source: str, differences: CombineDifferences) -> Card:
    """Consumes `lines` up to the rates."""
    header: dict[str, CardLine] = {}
    shapes: dict[tuple[str, str], CardLine] = {}
    processes: list[CardLine] = []
    for line in lines:
        first = "observation" if line.words[0] == "Observation" else line.words[0]
        if first == "observation":
            if first in header:
                raise line.error("this is a second 'observation' line; put all channels in one")
            # The `bin` line above the data names the channels; the next one names the columns.
            if "bin" in header:
                header["channels"] = header.pop("bin")
        if first in ("imax", "jmax", "kmax", "bin", "observation", "rate"):
            header[first] = line
        elif first == "process":
            processes.append(line)
        elif first == "shapes":
            _add_shapes(line, shapes)
        elif _DIRECTIVES.intersection(line.words[1:2]):
            differences.add("above_rate", f"line {line.number}")
        if first == "rate":
            break
    else:
        raise InputError(f"{source} is not a complete datacard: it has no 'rate' line")

    columns = _columns(header, processes)
    channels = _channels(columns, header)
    check_count(header.get("imax"), len(channels), "channels")
    names = {column.process for column in columns}
    check_count(header.get("jmax"), len(names) - 1, "processes beyond the first")
    return Card(columns, channels, _observations(header, list(channels)), shapes, header)


def check_count(line: CardLine | None, count: int, what: str) -> None:
    """Hold the card to its `imax`, `jmax` or `kmax`."""
    if line is None or line.words[1:2] == ["*"]:
        return
    keyword, stated, *_ = *line.words, ""
    if line.value(stated, f"{keyword}, unless it is *,") != count:
        raise line.error(
            f"{keyword} is {stated}, but the number of {what} is {count}; correct it, or write *"
        )


def _add_shapes(line: CardLine, shapes: dict[tuple[str, str], CardLine]) -> None:
    if len(line.words) < 5 and line.words[3:] != ["FAKE"]:
        raise line.error("write 'shapes process channel file histogram [variation]', or FAKE")
    _, process, channel, *_ = line.words
    if (channel, process) in shapes:
        raise line.error(
            f"line {shapes[channel, process].number} already gives the shapes of process "
            f"'{process}' in channel '{channel}'"
        )
    shapes[channel, process] = line


def _columns(header: dict[str, CardLine], processes: list[CardLine]) -> list[ProcessColumn]:
    rates = header["rate"]
    if "bin" not in header:
        raise rates.error("the rates need a 'bin' line that names the channel of each column")
    if len(processes) != 2:
        raise rates.error(
            f"the rates need two 'process' lines, one of names and one of numbers; the card has "
            f"{len(processes)}"
        )
    bins, (names, ids) = header["bin"], processes
    size = len(bins.words) - 1
    if size == 0:
        raise bins.error("this 'bin' line names no channel")
    for line in (names, ids, rates):
        if len(line.words) - 1 != size:
            raise line.error(
                f"this '{line.words[0]}' line has {len(line.words) - 1} entries, but the 'bin' "
                f"line (line {bins.number}) has {size} columns"
            )
    if _PROCESS_ID.match(names.words[1]) and not _PROCESS_ID.fullmatch(ids.words[1]):
        names, ids = ids, names

    columns = []
    is_signal: dict[str, bool] = {}
    rows = (line.words[1:] for line in (bins, names, ids, rates))
    for channel, process, number, rate in zip(*rows, strict=True):
        if not _PROCESS_ID.fullmatch(number):
            raise ids.error(f"the id of process '{process}' must be a whole number; got {number!r}")
        signal = int(number) <= 0
        if is_signal.setdefault(process, signal) != signal:
            raise ids.error(f"process '{process}' is a signal in one column and not in another")
        columns.append(ProcessColumn(channel, process, signal, rates.value(rate, "a rate")))
    if not any(is_signal.values()):
        raise ids.error("the card has no signal: no process has an id of 0 or below")
    return columns


def _channels(
    columns: list[ProcessColumn], header: dict[str, CardLine]
) -> dict[str, dict[str, int]]:
    listed = header.get("channels")
    names = listed.words[1:] if listed else list(dict.fromkeys(c.channel for c in columns))
    channels: dict[str, dict[str, int]] = {name: {} for name in names}
    if listed and len(channels) < len(names):
        raise listed.error("a channel is named twice above the observations")
    for number, column in enumerate(columns):
        if column.channel not in channels:
            raise header["bin"].error(
                f"channel '{column.channel}' has no observation; {nearest(column.channel, names)}"
            )
        if channels[column.channel].setdefault(column.process, number) != number:
            raise header["bin"].error(f"{column} has two columns")
    return channels


def _observations(header: dict[str, CardLine], channels: list[str]) -> dict[str, float]:
    line = header.get("observation")
    if line is None:
        return {}
    counts = [line.value(word, "an observation") for word in line.words[1:]]
    if len(counts) != len(channels):
        raise line.error(f"there are {len(counts)} observations for {len(channels)} channels")
    for count in counts:
        if count < 0 and count != FROM_HISTOGRAM:
            raise line.error(f"an observation cannot be negative; got {count:g}")
    return dict(zip(channels, counts, strict=True))
