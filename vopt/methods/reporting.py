"""Which point of a method to report."""

from vopt._core import protocols, trees, views
from vopt._core.types import PyTree


def eval_params(state: PyTree, params: PyTree) -> PyTree:
    """The point to report: y for Nesterov's method and WWJ, and x for every other optimiser.

    The parameters that optax sees are x, where the gradient is taken, which runs ahead of the
    point y that convergence theorems speak of: x_{k+1} = y_{k+1} + μ_k·(y_{k+1} − y_k).

    Args:
        state: An optimiser's state. The method may lie inside `chain`, `partition` and the like.
        params: The parameters x that go with that state.

    Examples:
        >>> import optax, vopt
        >>> optimizer = vopt.momentum(mu=0.5, eta=0.25, nesterov=True)
        >>> update, state = optimizer.update(1.0, optimizer.init(1.0))
        >>> x = optax.apply_updates(1.0, update)
        >>> float(x), float(vopt.eval_params(state, x))
        (0.625, 0.75)
    """
    return protocols.reported_point(state, params)


def behind(lead: PyTree, params: PyTree) -> PyTree:
    """params − lead, where a masked part of `lead` counts as 0."""
    return views.whole(trees.subtract(views.like(lead, params), lead), params)
