"""What the public functions do first with their data and their model."""

from countsig_hep.core import Floats, InputError, Model, Tensor, is_model
from countsig_hep.likelihood import Likelihood


def read_model(
    call: str, data: Tensor, pdf: Model, init_pars: Tensor, par_bounds: Tensor, fixed_params: Tensor
) -> Likelihood:
    """The model as arrays. The right `call` is quoted to one who swaps the data and the model."""
    if is_model(data) and not is_model(pdf):
        raise InputError(f"the data and the model are swapped: the call is {call}")
    return Likelihood(pdf, init_pars, par_bounds, fixed_params)


def read_unless_blind(model: Likelihood, data: Tensor) -> Floats | None:
    return None if data is None else model.read_data(data)
