"""The view of a method's coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from vopt._core import checks, programs
from vopt.lagrangians.rules import as_schedule
from vopt.plot._canvas import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(pairs: Any, steps: int, *, ax: Any = None, **style: Any) -> tuple[Axes, Axes]:
    """Draw the momentum μ_k and the step η_k for k = 1 … steps, in two panels.

    Args:
        pairs: The pair (μ, η) from `vopt.coefficients`, or a dict from legend labels to pairs.
            Each member is a number or a function of k.
        steps: The last k.
        ax: Two axes to draw on and return. The default is a new figure.
        **style: Options of matplotlib's `plot`.

    Examples:
        >>> import vopt
        >>> pair = vopt.coefficients(*vopt.potential_dilation(3), h=0.1)
        >>> top, bottom = vopt.plot.coefficients({"bounded": pair}, 3)
        >>> print(top.lines[0].get_ydata().round(3))
        [0.111 0.257 0.385]
    """
    import matplotlib.pyplot as plt

    labelled = pairs if isinstance(pairs, Mapping) else {None: pairs}
    if not labelled or not all(
        isinstance(p, tuple | list) and len(p) == 2 for p in labelled.values()
    ):
        raise TypeError(
            "pairs must be the (mu, eta) from vopt.coefficients, or a dict from labels to them."
        )
    k = np.unique(np.geomspace(1, checks.whole("steps", steps, 1), 1000).round().astype(int))
    if ax is None:
        ax = plt.subplots(2, sharex=True, layout="constrained")[1]
    if np.shape(ax) != (2,):
        raise TypeError("ax must be two matplotlib Axes, as from plt.subplots(2).")
    top, bottom = map(axes_or_new, ax)
    for label, pair in labelled.items():
        options: dict[str, Any] = {} if label is None else {"label": str(label)}
        for panel, name, member in zip((top, bottom), ("mu", "eta"), pair, strict=True):
            values = np.asarray(programs.staged(jax.vmap(as_schedule(name, member)))(k))
            panel.plot(k, values, **options | style)
    top.set(xscale="log", ylabel=r"momentum $\mu_k$")
    bottom.set(xscale="log", xlabel="update $k$", ylabel=r"step $\eta_k$")
    if bottom.dataLim.y1 > 100 * bottom.dataLim.y0 > 0:
        bottom.set_yscale("log")
    if isinstance(pairs, Mapping):
        top.legend()
    return top, bottom
