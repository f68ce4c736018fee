"""From RooGaussian and RooPoisson terms to the constraints of parameters."""

import math
from collections.abc import Collection, Iterable

from countsig_hep.core import listing
from countsig_hep.io.histfactory._roofit._objects import RooObject
from countsig_hep.io.histfactory._roofit._samples import factors_of
from countsig_hep.io.histfactory._roofit._variables import argument, is_constant, value_of
from countsig_hep.io.histfactory.description import GaussianTerm, PoissonTerm

CONSTRAINT_KINDS = ("RooGaussian", "RooPoisson")


class ConstraintReader:
    """`parameters` are those of the samples, and `auxiliary` has the global observables' values."""

    def __init__(
        self, parameters: Collection[str], observables: Collection[str], auxiliary: dict[str, float]
    ) -> None:
        self._parameters = parameters
        self._observables = observables
        self._auxiliary = auxiliary

    def read(self, pdfs: Iterable[RooObject]) -> dict[str, GaussianTerm | PoissonTerm]:
        terms: dict[str, GaussianTerm | PoissonTerm] = {}
        sources: dict[str, str] = {}
        for pdf in pdfs:
            found = self._gaussian(pdf) if pdf.kind == "RooGaussian" else self._poisson(pdf)
            if found is None:
                continue
            name, term = found
            if name in terms:
                raise pdf.refused(f"'{name}' already has the constraint '{sources[name]}'")
            terms[name] = term
            sources[name] = pdf.name
        return terms

    def _gaussian(self, pdf: RooObject) -> tuple[str, GaussianTerm] | None:
        x, mean, sigma = (argument(pdf, proxy) for proxy in ("x", "mean", "sigma"))
        parameter = self._constrained(pdf, [x, mean, sigma])
        if parameter is None:
            return None
        if parameter is sigma:
            raise pdf.refused(f"its width is the parameter '{sigma.name}'")
        width = self._fixed(sigma, pdf)
        if width <= 0 and not is_constant(parameter):
            raise pdf.refused(f"its width is {width:g}")
        observed = self._fixed(mean if parameter is x else x, pdf)
        return parameter.name, GaussianTerm(observed, width)

    def _poisson(self, pdf: RooObject) -> tuple[str, PoissonTerm] | None:
        x = argument(pdf, "x")
        factors = factors_of(argument(pdf, "mean"))
        parameter = self._constrained(pdf, [x, *factors])
        if parameter is None:
            return None
        if parameter is x:
            raise pdf.refused(f"the parameter '{x.name}' is its count, and not in its mean")
        tau = math.prod(self._fixed(each, pdf) for each in factors if each is not parameter)
        observed = self._fixed(x, pdf)
        if not pdf.number("_noRounding"):
            observed = float(math.floor(observed))
        if not (0 < tau < math.inf and observed >= 0) and not is_constant(parameter):
            raise pdf.refused(f"it has the count {observed:g} and the mean {tau:g}")
        return parameter.name, PoissonTerm(observed, tau)

    def _constrained(self, pdf: RooObject, arguments: list[RooObject]) -> RooObject | None:
        """The parameter of a term. Without one, the term cancels in every likelihood ratio."""
        for each in arguments:
            if each.kind not in ("RooRealVar", "RooConstVar"):
                raise pdf.refused(
                    f"it constrains the function '{each.name}' ({each.kind}), and not a parameter"
                )
            if each.name in self._observables:
                raise pdf.refused(f"it is an unbinned distribution of the observable '{each.name}'")
        used = [each for each in arguments if each.name in self._parameters]
        if len(used) > 1:
            raise pdf.refused(f"it ties together {listing([each.name for each in used])}")
        return used[0] if used else None

    def _fixed(self, node: RooObject, pdf: RooObject) -> float:
        if node.name in self._auxiliary:
            return self._auxiliary[node.name]
        if not is_constant(node):
            raise pdf.refused(f"'{node.name}' is neither constant nor a global observable")
        return value_of(node)
