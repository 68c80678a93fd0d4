"""Whether a function that is passed as `prox=` is a projection, or takes a step."""

import inspect
from collections.abc import Callable

from vopt._core import checks

# A second argument is taken for the step if it has one of the first names, or else if it has no
# default and none of the second, which are those of jaxopt's projections.
_NAMES_OF_STEP = "step", "stepsize", "step_size", "scaling", "eta", "gamma", "tau", "t", "lr", "_"
_NAMES_OF_OTHERS = "hyperparams", "marginals", "radius"
_WRAP = "Wrap it, as in lambda x, step: project(x, 2.0)."


def is_projection(prox: Callable[..., object]) -> bool:
    """Those of optax are known to be. Any other function has to take (x, step), or this raises."""
    checks.function("prox", prox, "(x, step)")
    if getattr(getattr(prox, "func", prox), "__module__", "").startswith("optax.projections"):
        if getattr(prox, "args", ()):
            raise TypeError(
                "prox would get the arguments of this functools.partial in place of x. "
                "Bind a projection's options by keyword, as in scale=2.0."
            )
        return True
    signature = inspect.signature(prox)
    try:
        signature.bind("x", "step")
    except TypeError as error:
        raise TypeError(
            f"prox must be a function of (x, step), such as vopt.geometry.l1(0.1): {error}. {_WRAP}"
        ) from None
    for second in list(signature.parameters.values())[1:2]:
        is_doubtful = second.default is not second.empty or second.name in _NAMES_OF_OTHERS
        if is_doubtful and second.name not in _NAMES_OF_STEP:
            raise TypeError(
                f"prox must be a function of (x, step), but its second argument, {second}, may be "
                f"a radius or a weight. {_WRAP}"
            )
    return False
