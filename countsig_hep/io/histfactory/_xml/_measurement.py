"""A <Measurement>: the parameters that its channels declare, and what it sets for them."""

import math
import re

from countsig_hep.core import Note, listing, nearest
from countsig_hep.io.histfactory._conventions import ALPHA, UNIT_GAUSSIAN, as_bound
from countsig_hep.io.histfactory._xml._elements import XmlElement
from countsig_hep.io.histfactory.description import GaussianTerm, PoissonTerm, RootParameter

LUMI = "Lumi"
_LUMI_RANGE = 10  # times its nominal value
_UNIFORM = GaussianTerm(0.0, 100.0)


def names_in(text: str) -> list[str]:
    """For ROOT, the end of a line does not end a name."""
    return [name for name in re.split(r"[\\ ]+", text) if name.strip()]


class XmlMeasurement:
    def __init__(self, element: XmlElement, functions: dict[str, XmlElement]) -> None:
        self.element = element
        self.functions = functions
        self.parameters: dict[str, RootParameter] = {}
        self.constraints: dict[str, GaussianTerm | PoissonTerm] = {}
        self.kinds: dict[str, str] = {}  # the tag that declared each parameter
        self.doubts: dict[str, None] = {}  # where ROOT does not do what the XML seems to say
        self.const_factors: list[str] = []  # the NormFactors with Const="True"
        self.uniform: set[str] = set()
        self.dropped: set[str] = set()
        self.inexpressible: dict[str, XmlElement] = {}
        for term in element.all("ConstraintTerm"):
            self._read_term(term)
        self._declare_lumi()

    def _read_term(self, term: XmlElement) -> None:
        kind = term.get("Type")
        names = names_in(term.text)
        has_width = term.number("RelativeUncertainty", 0.0) != 0
        if kind == "Uniform":
            self.uniform.update(names)
        elif kind in ("Gamma", "LogNormal"):
            self.inexpressible |= dict.fromkeys(names, term)
        elif kind == "NoSyst":
            self.dropped.update(names)
            self.doubt(
                f"NoSyst removes the OverallSys {listing(names)}, as in the Measurement that wrote "
                f"it, whereas hist2workspace overlooks that type"
            )
        elif kind == "NoConstraint" and not has_width:
            self.dropped.update(names)
        elif kind == "NoConstraint":
            self.doubt(f"NoConstraint with a RelativeUncertainty does nothing to {listing(names)}")
        elif kind not in ("Gaussian", "Gauss"):
            raise term.error(f"the Type {kind!r:.40} is unknown")

    def _declare_lumi(self) -> None:
        lumi = self.element.number("Lumi", 1.0)
        sigma = lumi * self.element.number("LumiRelErr", 0.1)
        if lumi <= 0 or not 0 <= sigma < math.inf:
            raise self.element.error("Lumi must be positive, and LumiRelErr not negative")
        parameter = RootParameter(lumi, 0.0, _LUMI_RANGE * lumi, constant=sigma == 0)
        term = GaussianTerm(lumi, sigma) if sigma else None
        self.declare(LUMI, parameter, term, self.element)

    def doubt(self, text: str) -> None:
        self.doubts[text] = None

    def declare(
        self,
        name: str,
        parameter: RootParameter,
        term: GaussianTerm | PoissonTerm | None,
        element: XmlElement,
    ) -> None:
        """The first declaration of a name holds."""
        if name in self.functions:
            formula = self.functions[name].get("Expression")
            raise element.error(
                f"'{name}' is the Function {formula!r:.100}, and pyhf cannot express a formula"
            )
        kind = (
            "OverallSys or HistoSys" if element.tag in ("OverallSys", "HistoSys") else element.tag
        )
        if self.kinds.setdefault(name, kind) != kind:
            raise element.error(f"its parameter '{name}' belongs to a {self.kinds[name]} already")
        if name not in self.parameters:
            self.parameters[name] = parameter
            self.constraints |= {name: term} if term else {}
        elif (parameter, term) != (self.parameters[name], self.constraints.get(name)):
            if kind == "ShapeSys":
                raise element.error(
                    "another ShapeSys has this name but other errors, of which ROOT would keep "
                    "only a part; give each its own name"
                )
            self.doubt(
                f"the {kind} '{element.name}' is declared in several ways, and only one of them "
                f"is used"
            )

    def alpha(self, element: XmlElement) -> str:
        """Declare the parameter of an OverallSys or a HistoSys."""
        term = self.inexpressible.get(element.name)
        if term and element.tag == "OverallSys":
            raise term.error(
                f"the OverallSys '{element.name}' has a {term.get('Type')} constraint, which pyhf "
                f"cannot express"
            )
        name = f"alpha_{element.name}"
        constraint = _UNIFORM if element.name in self.uniform else UNIT_GAUSSIAN
        self.declare(name, ALPHA, constraint, element)
        return name

    def apply_settings(self) -> None:
        """After all channels have declared their parameters."""
        self._declare_dependents()
        for setting in self.element.all("ParamSetting"):
            names = names_in(setting.text)
            constant = setting.get("Const") == "True"
            if setting.get("Const", "False") not in ("True", "False", "false"):
                self.doubt(f'only Const="True" would hold {listing(names)}, in just this spelling')
            value = setting.number("Val") if "Val" in setting.attributes else None
            for name in names:
                self._set(name, value, constant)
        for name in self.const_factors:
            if not self.parameters[name].constant:
                self.doubt(
                    f"the NormFactor '{name}' floats, since only a ParamSetting can make it "
                    f"constant"
                )

    def _declare_dependents(self) -> None:
        """A Function declares its variables before any sample does, even if none uses it."""
        for function in self.functions.values():
            for name, numbers in re.findall(r"\b(\w+)\[([^][]*)\]", function.get("Dependents")):
                if name in self.parameters:
                    self.parameters[name] = _dependent(name, numbers, function)

    def _set(self, name: str, value: float | None, constant: bool) -> None:
        constrained = LUMI if name == "nominalLumi" else name.removeprefix("nom_")
        if name in self.parameters:
            parameter = self.parameters[name]
            if value is not None:
                within = min(max(value, parameter.low), parameter.high)
                if within != value:
                    self.doubt(f"the Val of '{name}' is moved into its range, to {within:g}")
                parameter = parameter._replace(value=within)
            self.parameters[name] = parameter._replace(constant=constant or parameter.constant)
        elif constrained in self.constraints:
            if value is not None:
                term = self.constraints[constrained]
                self.constraints[constrained] = term._replace(observed=value)
        elif constant or value is not None:
            self.doubt(f"a ParamSetting does nothing to {name!r:.100}, which is no parameter")

    def pois(self) -> list[str]:
        names = [name for poi in self.element.all("POI") for name in names_in(poi.text)]
        names = list(dict.fromkeys(name.strip() for name in names))
        if names and names[0] not in self.parameters:
            hint = nearest(names[0][:100], self.parameters)
            raise self.element.error(f"no sample has the POI {names[0]!r:.100}; {hint}")
        for name in names:
            if name not in self.parameters:
                self.doubt(f"no sample has the POI {name!r:.100}")
        return [name for name in names if name in self.parameters]

    def notes(self) -> list[Note]:
        if not self.doubts:
            return []
        shown = list(self.doubts)[:5]
        if len(self.doubts) > len(shown):
            shown.append(f"and {len(self.doubts) - len(shown)} more")
        return [Note("xml_settings", f"The XML may not do what it seems to: {'; '.join(shown)}.")]


def _dependent(name: str, text: str, function: XmlElement) -> RootParameter:
    """From RooFit's [value], [low, high] or [value, low, high]."""
    try:
        numbers = [as_bound(float(each)) for each in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) == 2:
        numbers.insert(0, sum(numbers) / 2)
    if len(numbers) == 1 and math.isfinite(numbers[0]):
        return RootParameter(numbers[0], -math.inf, math.inf, constant=True)
    if len(numbers) == 3 and math.isfinite(numbers[0]) and numbers[1] <= numbers[0] <= numbers[2]:
        return RootParameter(numbers[0], numbers[1], numbers[2])
    raise function.error(f"the range of '{name}' cannot be read")
