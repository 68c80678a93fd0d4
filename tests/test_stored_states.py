"""People store optimiser states, so their layouts stay. A change here needs a migration."""

import jax
import jax.numpy as jnp
import pytest

import vopt
from vopt import geometry

EXP = jnp.exp, jnp.exp, 0.1
ADAPTIVE = (
    "count mu eta line.origin line.direction line.gradient line.value line.fall line.step "
    "search.t search.stride search.trials search.short.t search.short.rise search.short.slope "
    "search.long.t search.long.rise search.long.slope"
)
QUASI_NEWTON = (
    "count line.origin line.direction line.gradient line.value line.decrease "
    f"{ADAPTIVE[ADAPTIVE.index('search') :]} metric.pairs metric.matrices[0] metric.matrices[1] "
    "metric.profile metric.factor metric.typical metric.step_squares metric.change_squares"
)
# Each is the class as pickle names it, and the paths of its leaves in order.
LAYOUTS = {
    "methods.momentum.HeavyBallState count velocity": lambda: vopt.heavy_ball(*EXP),
    "methods.momentum.NesterovState count lead": lambda: vopt.nesterov(*EXP),
    "methods.momentum.ExtrapolatedState count velocity extrapolation": lambda: vopt.heavy_ball(
        *EXP, extrapolation=1
    ),
    "methods.momentum.KineticState count momentum lead": lambda: vopt.nesterov(
        *EXP, kinetic=geometry.power(4)
    ),
    "methods.stepper.ProximalState count memory point descent": lambda: vopt.momentum(
        0, 1, prox=geometry.l1(1)
    ),
    "methods.stepper.ConstrainedState count memory point descent": lambda: vopt.momentum(
        0, 1, manifold=geometry.sphere()
    ),
    "methods.wwj.WWJState count curvature unsolved lead": lambda: vopt.wwj(3, 0.1),
    "methods.wwj.MirrorWWJState count curvature unsolved z y": lambda: vopt.wwj(
        2, 0.1, mirror=geometry.entropy()
    ),
    "methods.taylor.step.TaylorState count curvature unsolved": lambda: vopt.taylor_step(3, 0.1),
    "methods.bregman.BregmanState count z y": lambda: vopt.bregman(
        jnp.zeros_like, jnp.zeros_like, 0.1, geometry.entropy()
    ),
    "methods.restart.RestartState restarts age memory inner.count inner.velocity": lambda: (
        vopt.restart(vopt.momentum(0, 1))
    ),
    f"methods.adaptive.AdaptiveState {ADAPTIVE}": vopt.adaptive_momentum,
    f"methods.adaptive.AdaptiveManifoldState {ADAPTIVE}": lambda: vopt.adaptive_momentum(
        manifold=geometry.sphere()
    ),
    "methods.adaptive_proximal.AdaptiveProximalState mu eta last.x last.gradient last.value "
    "inner.count inner.memory inner.point inner.descent": lambda: vopt.adaptive_momentum(
        prox=geometry.l1(1)
    ),
    f"methods.quasi_newton.QuasiNewtonState {QUASI_NEWTON}": vopt.quasi_newton,
    f"methods.quasi_newton.BoundedQuasiNewtonState {QUASI_NEWTON}": lambda: vopt.quasi_newton(
        bounds=(0, 1)
    ),
    "mechanics.optimizer.MechanicsState count momentum": lambda: vopt.mechanics.as_optimizer(
        lambda f: vopt.discrete_lagrangian(f, 0.5, 0.1, 1)
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.split()[0])
def test_layout_is_as_released(layout):
    state = jax.eval_shape(LAYOUTS[layout]().init, jnp.ones(1))
    paths = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(state)]
    assert (
        " ".join([f"{type(state).__module__}.{type(state).__name__}", *paths]) == f"vopt.{layout}"
    )
