"""Variational accelerated optimisation: an optimiser is a discretised Lagrangian."""

from vopt import analysis, geometry, mechanics, plot, problems
from vopt.drivers.minimize.minimize import minimize
from vopt.drivers.results import Solution, Status, Trajectory
from vopt.drivers.runs.minibatches import minibatches
from vopt.drivers.runs.run import run
from vopt.drivers.sweeps.choices import choices
from vopt.drivers.sweeps.grid import columns
from vopt.drivers.sweeps.sweep import sweep
from vopt.lagrangians.converse import discrete_lagrangian
from vopt.lagrangians.damping import from_damping
from vopt.lagrangians.families import (
    exponential_dilation,
    from_exponents,
    is_ideal_scaling,
    modified_potential_dilation,
    potential_dilation,
)
from vopt.lagrangians.rules import coefficients
from vopt.methods.adaptive import adaptive_momentum
from vopt.methods.bregman import bregman
from vopt.methods.momentum import momentum
from vopt.methods.optimal import optimized_gradient, triple_momentum
from vopt.methods.quasi_newton import quasi_newton
from vopt.methods.reporting import eval_params
from vopt.methods.restart import restart
from vopt.methods.taylor.step import taylor_step
from vopt.methods.training import training_optimizer
from vopt.methods.variational import forced, heavy_ball, nesterov
from vopt.methods.wwj import wwj

__all__ = [
    "Solution",
    "Status",
    "Trajectory",
    "adaptive_momentum",
    "analysis",
    "bregman",
    "choices",
    "coefficients",
    "columns",
    "discrete_lagrangian",
    "eval_params",
    "exponential_dilation",
    "forced",
    "from_damping",
    "from_exponents",
    "geometry",
    "heavy_ball",
    "is_ideal_scaling",
    "mechanics",
    "minibatches",
    "minimize",
    "modified_potential_dilation",
    "momentum",
    "nesterov",
    "optimized_gradient",
    "plot",
    "potential_dilation",
    "problems",
    "quasi_newton",
    "restart",
    "run",
    "sweep",
    "taylor_step",
    "training_optimizer",
    "triple_momentum",
    "wwj",
]
