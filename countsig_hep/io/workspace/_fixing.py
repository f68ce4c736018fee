"""Holding the parameters that `--fix` names."""

from collections.abc import Iterable

from countsig_hep.core import InputError, Model, nearest


def fix_parameters(model: Model, fix: Iterable[tuple[str, float | None]]) -> None:
    for name, value in fix:
        _fix(model, name, value)


def _fix(model: Model, name: str, value: float | None) -> None:
    """`name` is a parameter, or one bin of it as in "staterror[2]"."""
    config = model.config
    for owner in config.par_order:
        paramset = config.param_set(owner)
        chosen = [name in (owner, f"{owner}[{i}]") for i in range(paramset.n_parameters)]
        if any(chosen):
            pairs = list(
                zip(chosen, paramset.suggested_fixed, paramset.suggested_init, strict=True)
            )
            paramset.suggested_fixed = [bool(hold or fixed) for hold, fixed, _ in pairs]
            if value is not None:
                paramset.suggested_init = [value if hold else init for hold, _, init in pairs]
            return
    raise InputError(
        f"cannot fix '{name}': the model has no such parameter; {nearest(name, config.par_order)}"
    )
