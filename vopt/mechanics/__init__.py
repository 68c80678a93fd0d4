"""Discrete mechanics for any Lagrangian: write L(x, v, t), discretise it, and optimise with it."""

from vopt.mechanics.continuous import energy, euler_lagrange, hamiltonian, legendre
from vopt.mechanics.discrete import action, discrete_legendre, residual
from vopt.mechanics.discretization import discretize
from vopt.mechanics.integration import flow
from vopt.mechanics.lagrangians import (
    bregman_divergence,
    bregman_lagrangian,
    lagrangian,
    nesterov_force,
)
from vopt.mechanics.measures import observed_order, symplecticity_defect
from vopt.mechanics.optimizer import as_optimizer
from vopt.mechanics.rules import compose, galerkin
from vopt.mechanics.stepping import hamiltonian_map, trajectory

__all__ = [
    "action",
    "as_optimizer",
    "bregman_divergence",
    "bregman_lagrangian",
    "compose",
    "discrete_legendre",
    "discretize",
    "energy",
    "euler_lagrange",
    "flow",
    "galerkin",
    "hamiltonian",
    "hamiltonian_map",
    "lagrangian",
    "legendre",
    "nesterov_force",
    "observed_order",
    "residual",
    "symplecticity_defect",
    "trajectory",
]
