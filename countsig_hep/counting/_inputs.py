"""The ways to state a background, reduced to one: its estimate b and the scale factor tau."""

import numpy as np

from countsig_hep.core import (
    Domain,
    Floats,
    InputError,
    Yields,
    aligned,
    checked,
    common_shape,
    is_model,
)


def refuse_model(name: str, meant: str, *given: object) -> None:
    """The counting functions have namesakes in `infer`, which take a pyhf model."""
    if any(map(is_model, given)):
        raise InputError(
            f"this {name} takes the numbers of one counting experiment; for a pyhf model, call "
            f"countsig_hep.infer.{meant}"
        )


def scale_factor(b: Floats, tau: Yields | None, sigma_b: Yields | None) -> Floats:
    """tau, given as such or as b / sigma_b^2; infinite for a known background."""
    if tau is not None and sigma_b is not None:
        raise InputError(
            f"give tau or sigma_b, not both, since each sets the background's uncertainty; got "
            f"tau={tau!r:.40} and sigma_b={sigma_b!r:.40}"
        )
    if sigma_b is not None:
        sigma = checked("sigma_b", sigma_b, "non-negative")
        common_shape(b=b, sigma_b=sigma)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            ratio = np.where(sigma > 0, b / sigma / sigma, np.inf)
        return checked("tau = b / sigma_b^2", ratio, "positive", infinite=True)
    return np.array(np.inf) if tau is None else checked("tau", tau, "positive", infinite=True)


def expectation(
    name: str,
    value: Yields,
    b: Yields,
    tau: Yields | None,
    sigma_b: Yields | None,
    domain: Domain = "positive",
) -> tuple[Floats, Floats, Floats]:
    """(value, b, tau) for a non-negative `value` that goes with an expected background.

    The `domain` is that of b: with none, a significance is infinite, but a limit is not.
    """
    value, b, tau, sigma_b = aligned(**{name: value}, b=b, tau=tau, sigma_b=sigma_b)
    first, background = checked(name, value, "non-negative"), checked("b", b, domain)
    scale = scale_factor(background, tau, sigma_b)
    common_shape(**{name: first, "b": background, "tau" if sigma_b is None else "sigma_b": scale})
    return first, background, scale


def observation(
    n: Yields,
    b: Yields | None,
    m: Yields | None,
    tau: Yields | None,
    sigma_b: Yields | None,
    domain: Domain = "positive",
) -> tuple[Floats, Floats, Floats]:
    """(n, b, tau) for an observed count; a control count m enters as b = m / tau."""
    if b is not None and m is not None:
        raise InputError(f"give b or m, not both; got b={b!r:.40} and m={m!r:.40}")
    if b is not None:
        return expectation("n", n, b, tau, sigma_b, domain)
    if m is None:
        raise InputError("the background is missing: give b, or m with tau")
    if sigma_b is not None:
        raise InputError(
            f"m goes with tau, not with sigma_b, since the control count sets the uncertainty; "
            f"got sigma_b={sigma_b!r:.40}"
        )
    if tau is None:
        raise InputError("m needs tau, the ratio of the control to the signal-region background")
    n, m, tau = aligned(n=n, m=m, tau=tau)
    on, off = checked("n", n, "non-negative"), checked("m", m, "non-negative")
    scale = checked("tau", tau, "positive")
    common_shape(n=on, m=off, tau=scale)
    return on, off / scale, scale
