"""The values, ranges and constraints of a document's parameters."""

import math

from countsig_hep.io.histfactory._hs3._choice import Hs3Analysis, root_internal
from countsig_hep.io.histfactory._hs3._entries import JsonEntry, as_number
from countsig_hep.io.histfactory.description import GaussianTerm, PoissonTerm, RootParameter


class Hs3Parameters:
    def __init__(self, document: JsonEntry, analysis: Hs3Analysis) -> None:
        self.distributions = document.named("distributions", "distribution")
        self.functions = document.named("functions", "function")
        self.attributes = root_internal(document, "attributes")
        self.values = _initial_values(document, analysis.entry)
        self.ranges = _ranges(document, analysis.entry)
        self.parameters: dict[str, RootParameter] = {}
        self.constraints: dict[str, GaussianTerm | PoissonTerm] = {}

    def declare(self, name: str, default: RootParameter, user: JsonEntry) -> None:
        """`default` fills in what the document does not say."""
        self._require_variable(name, user)
        if name not in self.parameters:
            self.parameters[name] = self._parameter(name, default)
        elif default.constant:
            self.parameters[name] = self.parameters[name]._replace(constant=True)

    def _parameter(self, name: str, default: RootParameter) -> RootParameter:
        value, low, high, constant = default
        point = self.values.get(name)
        if point:
            point.allow("value", "const", "min", "max", "nbins", "err", "relErr")
            value = point.number("value", value)
            # ROOT's default ranges are only for the parameters that the document leaves out.
            is_gamma = default.low == 0
            low = point.bound("min", low if is_gamma else -math.inf)
            high = point.bound("max", high if is_gamma else math.inf)
        if axis := self.ranges.get(name):
            axis.allow("min", "max", "nbins", "edges")
            low, high = axis.bound("min", -math.inf), axis.bound("max", math.inf)
        constant = constant or self.is_constant(name)
        if (culprit := axis or point) and (low > high or low == math.inf or high == -math.inf):
            raise culprit.error(f"its range from {low:g} to {high:g} is empty")
        if constant:
            return RootParameter(value, min(low, value), max(high, value), constant=True)
        return RootParameter(min(max(value, low), high), low, high)

    def _require_variable(self, name: str, user: JsonEntry) -> None:
        if function := self.functions.get(name) or self.distributions.get(name):
            what = function.fields.get("expression") or function.fields.get("type")
            raise user.error(
                f"'{name}' is the function {what!r:.100}, and pyhf cannot express a formula"
            )

    def is_constant(self, name: str) -> bool:
        if name in self.values and "const" in self.values[name]:
            return self.values[name].flag("const")
        return "Constant" in self.attributes.child(name, optional=True).texts("tags")

    def floats(self, name: str) -> bool:
        """Whether the document itself says so."""
        return name in self.values and not self.is_constant(name)

    def constrain(self, name: str, term: GaussianTerm | PoissonTerm, user: JsonEntry) -> None:
        known = self.constraints.setdefault(name, term)
        # Errors are written with seven digits.
        same = (math.isclose(x, y, rel_tol=1e-5) for x, y in zip(known, term, strict=True))
        if type(known) is not type(term) or not all(same):
            raise user.error(f"the parameter '{name}' has two different constraints")

    def constrain_by_convention(
        self, name: str, term: GaussianTerm | PoissonTerm, user: JsonEntry
    ) -> None:
        """With a constraint that the document only implies. It may still hold what was observed."""
        if point := self.values.get(f"nom_{name}"):
            observed = point.number("value")
            if isinstance(term, PoissonTerm) and math.isclose(observed, term.tau, rel_tol=1e-5):
                term = PoissonTerm(observed, observed)  # It has all the digits of tau.
            elif isinstance(term, PoissonTerm) and observed < 0:
                raise point.error("a Poisson constraint cannot observe a negative number")
            term = term._replace(observed=observed)
        self.constrain(name, term, user)

    def constrain_by_name(self, name: str, distribution: str, user: JsonEntry) -> None:
        gaussian = self.gaussian(distribution, user)
        sides = [key for key in ("x", "mean") if gaussian.value(key) != name]
        if len(sides) != 1:
            raise gaussian.error(f"it must have the parameter '{name}' as either 'x' or 'mean'")
        sigma = self._fixed_number(gaussian, "sigma")
        if sigma <= 0:
            raise gaussian.error("its sigma must be positive")
        # ROOT creates this global observable of a variation, if the document does not.
        implied = gaussian.value(sides[0]) == f"nom_{name}" and f"nom_{name}" not in self.values
        observed = 0.0 if implied else self._fixed_number(gaussian, sides[0])
        self.constrain(name, GaussianTerm(observed, sigma), user)

    def gaussian(self, name: str, user: JsonEntry) -> JsonEntry:
        distribution = self.distributions.get(name)
        if distribution is None:
            raise user.error(f"its constraint {name!r:.100} is not among the distributions")
        kind = distribution.text("type")
        if kind not in ("gaussian_dist", "normal_dist"):
            raise user.error(
                f"its constraint '{name}' is a {kind:.40}, and pyhf can only express a Gaussian"
            )
        distribution.allow("type", "x", "mean", "sigma")
        return distribution

    def _fixed_number(self, entry: JsonEntry, key: str) -> float:
        name = entry.value(key)
        if not isinstance(name, str) or not math.isnan(as_number(name)):
            return entry.number(key)
        self._require_variable(name, entry)
        if name not in self.values:
            raise entry.error(f"its {key} {name!r:.100} has no value")
        if not self.is_constant(name):
            raise entry.error(f"its {key} '{name}' is not constant, which pyhf cannot express")
        return self.values[name].number("value")


def _initial_values(document: JsonEntry, analysis: JsonEntry) -> dict[str, JsonEntry]:
    points = document.named("parameter_points", "parameter point")
    names = ["default_values"] if "default_values" in points else []
    if "init" in analysis:
        names.append(analysis.text("init"))
    elif points and not names:
        if len(points) > 1:
            raise document.error("none of its parameter points is named 'default_values'")
        names = list(points)
    values: dict[str, JsonEntry] = {}
    for name in names:
        if name not in points:
            raise analysis.error(f"there is no parameter point '{name}'")
        points[name].allow("parameters")
        for parameter, entry in points[name].named("parameters", "parameter").items():
            earlier = values[parameter].fields if parameter in values else {}
            values[parameter] = JsonEntry(earlier | entry.fields, entry.place)
    return values


def _ranges(document: JsonEntry, analysis: JsonEntry) -> dict[str, JsonEntry]:
    """As in ROOT, "default_domain" has the last word."""
    domains = document.named("domains", "domain")
    names = analysis.texts("domains") + ([analysis.text("domain")] if "domain" in analysis else [])
    ranges: dict[str, JsonEntry] = {}
    for name in dict.fromkeys(reversed([*names, "default_domain"])):
        # ROOT may list a domain that it leaves out for being empty.
        if domain := domains.get(name):
            if domain.text("type") != "product_domain":
                raise domain.error("only a product_domain can be read")
            domain.allow("type", "axes")
            for parameter, axis in domain.named("axes", "axis").items():
                ranges.setdefault(parameter, axis)
    return ranges
