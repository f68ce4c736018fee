"""A <Channel>: its samples with their modifiers, and its data."""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.io.histfactory._conventions import (
    FREE_GAMMA,
    LARGEST_NUMBER,
    LEAST_NORM,
    constrained_gamma,
    gamma_names,
    relative_errors,
    same_edges,
)
from countsig_hep.io.histfactory._xml._elements import XmlElement
from countsig_hep.io.histfactory._xml._inputs import HistogramFiles, HistogramPlace, InputHistogram
from countsig_hep.io.histfactory._xml._measurement import LUMI, XmlMeasurement
from countsig_hep.io.histfactory.description import (
    HistoSys,
    OverallSys,
    RootChannel,
    RootParameter,
    RootSample,
)

OBSERVED = "obsData"  # ROOT's name for the <Data> without a Name
_DEFAULT_THRESHOLD = 0.05


class XmlChannel:
    def __init__(
        self, element: XmlElement, measurement: XmlMeasurement, files: HistogramFiles
    ) -> None:
        self.element = element
        self.measurement = measurement
        self.files = files
        self.place = HistogramPlace().within(element)
        self.samples = list(element.named("Sample").values())
        if not self.samples:
            raise element.error("it has no Sample")
        first = self.samples[0]
        self.binning = files.read(self.place.within(first), first)
        # The samples with a StatError: each one's histogram and absolute errors.
        self.simulated: list[tuple[InputHistogram, Floats]] = []
        self.stat_names: list[str] = []

    def read(self) -> RootChannel:
        """Without the counts."""
        samples = [self._sample(element) for element in self.samples]
        if self.simulated:
            self._constrain_statistics()
        edges = self.binning.edges[0] if len(self.binning.edges) == 1 else None
        return RootChannel(self.element.name, samples, edges=edges)

    def data_sets(self) -> dict[str, XmlElement]:
        found: dict[str, XmlElement] = {}
        for data in self.element.all("Data"):
            name = data.get("Name") or OBSERVED
            if data.get("HistoName") and found.setdefault(name, data) is not data:
                raise data.error("each further Data of a channel needs a Name of its own")
        return found

    def counts(self, data: XmlElement) -> Floats:
        histogram = self._yields(self.place.within(data), data)
        if (histogram.values < 0).any():
            raise data.error(f"{histogram.name} has a negative count")
        return histogram.values

    def _yields(self, place: HistogramPlace, element: XmlElement) -> InputHistogram:
        histogram = self._per_bin(place, element)
        if not same_edges(self.binning.edges, histogram.edges):
            raise element.error(f"{histogram.name} has other bin edges than {self.binning.name}")
        return histogram

    def _per_bin(self, place: HistogramPlace, element: XmlElement) -> InputHistogram:
        """ROOT takes errors and factors by the numbers of their bins, whatever the edges."""
        histogram = self.files.read(place, element)
        if histogram.shape != self.binning.shape:
            own, wanted = (" x ".join(map(str, each.shape)) for each in (histogram, self.binning))
            raise element.error(
                f"{histogram.name} has {own} bins, but {self.binning.name} has {wanted}"
            )
        return histogram

    def _sample(self, element: XmlElement) -> RootSample:
        place = self.place.within(element)
        nominal = self._yields(place, element)
        element.flag("NormalizeByTheory")  # Lumi scales the sample either way.
        sample = RootSample(element.name, nominal.values, factors=[LUMI])
        for child in element.named("OverallSys").values():
            if child.name not in self.measurement.dropped:
                sample.norms.append(self._overall_sys(child))
        for child in element.named("NormFactor").values():
            sample.factors.append(self._norm_factor(child))
        for child in element.named("HistoSys").values():
            low = self._yields(place.side(child, "Low"), child).values
            high = self._yields(place.side(child, "High"), child).values
            sample.shapes.append(HistoSys(self.measurement.alpha(child), low, high))
        for child in element.all("StatError")[-1:]:
            if child.flag("Activate"):
                sample.bin_factors.append(self._stat_error(child, place, nominal))
        for child in element.named("ShapeFactor").values():
            sample.bin_factors.append(self._shape_factor(child, place.within(child)))
        for child in element.named("ShapeSys").values():
            sample.bin_factors.append(self._shape_sys(child, place.within(child)))
        return sample

    def _overall_sys(self, element: XmlElement) -> OverallSys:
        parameter = self.measurement.alpha(element)
        low, high = element.number("Low"), element.number("High")
        if min(low, high) < 0:
            raise element.error("a negative factor cannot be interpolated")
        return OverallSys(parameter, max(low, LEAST_NORM), max(high, LEAST_NORM))

    def _norm_factor(self, element: XmlElement) -> str:
        value = element.number("Val", 1.0)
        low, high = element.number("Low", 1.0), element.number("High", 1.0)
        if not low <= value <= high:
            raise element.error(f"its Val {value:g} is not between Low {low:g} and High {high:g}")
        if element.flag("Const"):
            self.measurement.const_factors.append(element.name)
        self.measurement.declare(element.name, RootParameter(value, low, high), None, element)
        return element.name

    def _gamma_names(self, name: str) -> list[str]:
        self.files.budget.add_bin_parameters(self.binning.values.size)
        return gamma_names(name, self.binning.shape)

    def _shape_factor(self, element: XmlElement, place: HistogramPlace) -> list[str]:
        names = self._gamma_names(element.name)
        values = self._per_bin(place, element).values if place.name else np.ones(len(names))
        values = np.clip(values, FREE_GAMMA.low, FREE_GAMMA.high)
        constant = element.flag("Const")
        for name, value in zip(names, values.tolist(), strict=True):
            parameter = FREE_GAMMA._replace(value=value, constant=constant)
            self.measurement.declare(name, parameter, None, element)
        return names

    def _shape_sys(self, element: XmlElement, place: HistogramPlace) -> list[str]:
        names = self._gamma_names(element.name)
        sigmas = _checked_errors(self._per_bin(place, element).values, element)
        poisson = element.is_poisson("Gaussian")
        for name, sigma in zip(names, sigmas.tolist(), strict=True):
            self.measurement.declare(name, *constrained_gamma(sigma, poisson), element)
        return names

    def _stat_error(
        self, element: XmlElement, place: HistogramPlace, nominal: InputHistogram
    ) -> list[str]:
        # ROOT works in copies of the histograms, and so in their precision.
        if element.get("HistoName"):
            # Here alone, an empty attribute is inherited too.
            file = element.get("InputFile") or place.file
            path = element.get("HistoPath") or place.path
            holder = self._per_bin(HistogramPlace(file, path, element.get("HistoName")), element)
            errors = holder.rounded(holder.values * nominal.values)
        else:
            holder = nominal
            errors = holder.rounded(nominal.errors)
        if holder.is_whole or (nominal.is_whole and not self.simulated):
            self.measurement.doubt(
                f"{holder.name if holder.is_whole else nominal.name} holds integers, so ROOT "
                f"rounds its StatError down to whole numbers"
            )
        self.simulated.append((nominal, _checked_errors(errors, element)))
        self.stat_names = self.stat_names or self._gamma_names(f"stat_{self.element.name}")
        return self.stat_names

    def _constrain_statistics(self) -> None:
        default = XmlElement("StatErrorConfig", {}, self.element.source, self.element.line)
        config = [default, *self.element.all("StatErrorConfig")][-1]
        threshold = config.number("RelErrorThreshold", _DEFAULT_THRESHOLD)
        poisson = config.is_poisson("Poisson")
        totals = np.sum([nominal.values for nominal, _ in self.simulated], axis=0)
        variances = np.sum([errors**2 for _, errors in self.simulated], axis=0)
        sigmas = self.simulated[0][0].rounded(relative_errors(variances, totals))
        for name, sigma in zip(self.stat_names, _checked_errors(sigmas, config), strict=True):
            gamma, term = constrained_gamma(float(sigma), poisson, threshold)
            self.measurement.declare(name, gamma, term, config)


def _checked_errors(errors: Floats, element: XmlElement) -> Floats:
    if not (np.abs(errors) < LARGEST_NUMBER).all():
        raise element.error("the error of a bin is not finite")
    return errors
