"""A run beside what is proved of its method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from vopt._core import checks
from vopt.plot._runs import Runs, residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = 8  # at which a bound is computed, since each may take a solve


def against_bounds(
    runs: Runs,
    bounds: Mapping[str, Callable[[int], float]],
    *,
    minimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `residuals`, and each bound at a few update counts up to the end of the longest run.

    Args:
        runs: As for `residuals`. Make them with `reported=True`, where bounds hold by default.
        bounds: A dict from legend labels to functions of the update count. Those of
            `vopt.analysis` are for |x0 − x*| ≤ 1, so multiply them by |x0 − x*|².
        minimum: The value f*, as for `residuals`.
        ax: The axes to draw on and return. The default is a new figure.

    Examples:
        >>> import optax, vopt
        >>> path = vopt.run(lambda x: x**2 / 20, 1.0, optax.sgd(1.0), 2)
        >>> ax = vopt.plot.against_bounds(path, {"proved": lambda n: 1 / (4 * n + 2)})
        >>> print(ax.lines[-1].get_ydata().round(3))
        [0.167 0.1  ]
    """
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict from labels to functions, but got {bounds!r}.")
    for bound in bounds.values():
        checks.function("each of bounds", bound, "the update count")
    ax = residuals(runs, minimum=minimum, ax=ax)
    batches = runs.values() if isinstance(runs, Mapping) else [runs]
    last = max(1, *(int(np.max(batch.steps)) for batch in batches))
    counts = np.unique(np.geomspace(1, last, _COUNTS).round().astype(int))
    for label, bound in bounds.items():
        ax.plot(counts, [float(bound(int(count))) for count in counts], ".--", label=label)
    ax.legend()
    return ax
