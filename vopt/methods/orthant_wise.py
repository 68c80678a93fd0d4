"""`quasi_newton` for f plus an ℓ1 penalty, one orthant at a time (Andrew and Gao 2007).

A proximal step is shared by all unknowns, whereas this learns the units of each. Only `minimize`
uses it, and gives it the gradient of f but the value with the penalty.
"""

import optax

from vopt._core.types import PyTree, Scalar
from vopt.geometry import orthants
from vopt.geometry.proximal import Weights
from vopt.methods.quasi_newton import (
    BoundedQuasiNewtonState,
    QuasiNewtonState,
    move_to_trial,
    new_line,
    quasi_newton_within,
)


def orthant_wise(weights: Weights) -> optax.GradientTransformationExtraArgs:
    """Between updates its line has the gradient of f alone, which tells the orthant."""

    def init(params: PyTree) -> QuasiNewtonState:
        return BoundedQuasiNewtonState(*quasi_newton_within(None).init(params))

    def update(
        grads: PyTree, state: QuasiNewtonState, params: PyTree = None, **extra: Scalar
    ) -> tuple[PyTree, QuasiNewtonState]:
        # Take in the trial on the orthant of its line. A point that is on no line has its own.
        line = state.line
        base = optax.tree.where(line.decrease > 0, (line.origin, line.gradient), (params, grads))
        old = orthants.around(weights, *base)
        state = state._replace(line=line._replace(gradient=old.total(line.origin, line.gradient)))
        within = quasi_newton_within(old.box)
        _, state = within.update(old.total(params, grads), state, params, **extra)

        # If it was accepted, its entries at 0 may go on to either side.
        origin, is_accepted = state.line.origin, state.search.trials == 0
        gradient = optax.tree.where(is_accepted, grads, line.gradient)
        new = orthants.around(weights, origin, gradient)
        line = state.line._replace(gradient=new.total(origin, gradient))
        line = new_line(line, state.metric, new.box)._replace(gradient=gradient)
        state = state._replace(line=line)
        return move_to_trial(state, params, new.box), state

    return optax.GradientTransformationExtraArgs(init, update)
