"""The top file: choosing a measurement and a data set, and joining the channels."""

import contextlib

import numpy as np

from countsig_hep.core import Floats, InputError, listing
from countsig_hep.io._files import read_bytes
from countsig_hep.io.histfactory._conventions import SizeBudget
from countsig_hep.io.histfactory._xml._asimov import NOMINAL_ASIMOV, asimov_values, expected_counts
from countsig_hep.io.histfactory._xml._channel import OBSERVED, XmlChannel
from countsig_hep.io.histfactory._xml._elements import XmlElement, XmlParser
from countsig_hep.io.histfactory._xml._inputs import FileFinder, HistogramFiles
from countsig_hep.io.histfactory._xml._measurement import XmlMeasurement
from countsig_hep.io.histfactory.description import RootChannel, RootModel, Wish


def read_xml(raw: bytes, source: str, folder: str, wish: Wish) -> RootModel:
    """`raw` is the content of the top file, `source` its name, and `folder` where it lies."""
    parser = XmlParser()
    top = parser.parse(raw, source)
    if top.tag != "Combination":
        raise top.error("this is the file of one channel; name the one with the <Combination>")
    measurement = XmlMeasurement(_chosen_measurement(top, wish), top.named("Function"))
    finder = FileFinder(folder)
    elements = _channel_elements(top, parser, finder)

    # What overflows is refused where it is used.
    with HistogramFiles(finder, SizeBudget(source)) as files, np.errstate(all="ignore"):
        readers = [XmlChannel(element, measurement, files) for element in elements]
        # Where declarations differ, ROOT keeps that of the first channel in the alphabet.
        in_order = sorted(readers, key=lambda reader: reader.element.name)
        by_reader = {reader: reader.read() for reader in in_order}
        channels = [by_reader[reader] for reader in readers]
        measurement.apply_settings()
        all_counts = _counts(readers, channels, measurement, wish)
    for channel, counts in zip(channels, all_counts, strict=False):
        channel.counts = counts
    pois = measurement.pois()
    return RootModel(
        measurement.element.name,
        channels,
        measurement.parameters,
        measurement.constraints,
        pois,
        notes=finder.notes() + measurement.notes(),
        files=list(dict.fromkeys(finder.found.values())),
    )


def _chosen_measurement(top: XmlElement, wish: Wish) -> XmlElement:
    measurements = top.named("Measurement")
    if not measurements:
        raise top.error("it has no Measurement")
    name = next(iter(measurements)) if wish.measurement is None else wish.measurement
    if name not in measurements:
        known = listing(list(measurements), 8)
        raise InputError(f"{top.source} has no measurement '{name}'; it has {known}")
    return measurements[name]


def _channel_elements(top: XmlElement, parser: XmlParser, finder: FileFinder) -> list[XmlElement]:
    channels: dict[str, XmlElement] = {}
    for entry in top.all("Input"):
        path = finder.find(entry.text.strip(), entry)
        channel = parser.parse(read_bytes(path), path)
        if channel.tag != "Channel":
            raise entry.error(f"{path} holds no Channel")
        if channels.setdefault(channel.name, channel) is not channel:
            raise entry.error(f"there are two channels named '{channel.name}'")
    if not channels:
        raise top.error("it has no Input, and so no channel")
    return list(channels.values())


def _counts(
    readers: list[XmlChannel], channels: list[RootChannel], measurement: XmlMeasurement, wish: Wish
) -> list[Floats]:
    """Of each channel, or of none."""
    data_sets = [reader.data_sets() for reader in readers]
    stored = list(dict.fromkeys(name for each in data_sets for name in each))
    asimovs = {NOMINAL_ASIMOV: None, **measurement.element.named("Asimov")}
    if wish.data in stored:
        return _stored_counts(readers, wish.data)
    if wish.data in asimovs:
        values = asimov_values(measurement.parameters, asimovs[wish.data])
        return [expected_counts(channel, values) for channel in channels]
    if wish.data is not None:
        known = listing([*stored, *asimovs], 8)
        source = measurement.element.source
        raise InputError(f"{source} has no data set '{wish.data}'; it has {known}")
    if OBSERVED in stored:
        # The data of a blind analysis are often named before they exist.
        with contextlib.suppress(InputError) if wish.blind else contextlib.nullcontext():
            return _stored_counts(readers, OBSERVED)
    return []


def _stored_counts(readers: list[XmlChannel], name: str) -> list[Floats]:
    counts = []
    for reader in readers:
        data = reader.data_sets().get(name)
        if data is None:
            raise reader.element.error(f"it lacks the Data that other channels have for '{name}'")
        counts.append(reader.counts(data))
    return counts
