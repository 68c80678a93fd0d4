"""Variational accelerated optimisation: an optimiser is a discretised Lagrangian."""

from vopt import problems
from vopt.drivers.results import Status, Trajectory
from vopt.drivers.run import run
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
from vopt.methods.momentum import heavy_ball, momentum, nesterov
from vopt.methods.reporting import eval_params

__all__ = [
    "Status",
    "Trajectory",
    "coefficients",
    "discrete_lagrangian",
    "eval_params",
    "exponential_dilation",
    "from_damping",
    "from_exponents",
    "heavy_ball",
    "is_ideal_scaling",
    "modified_potential_dilation",
    "momentum",
    "nesterov",
    "potential_dilation",
    "problems",
    "run",
]
