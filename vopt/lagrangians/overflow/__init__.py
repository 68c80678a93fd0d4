"""Ratios of functions of time, which stay finite and accurate where the functions do not.

| file | holds |
|---|---|
| `scales`, `samples` | the numbers: mantissa·scale at a few times, with their differences |
| `functions` | what each function of `jax.lax` does to those |
| `weights` | the same for arrays that also depend on a point, which `mechanics` needs |
| `evaluation` | the evaluator, which runs a traced function by these rules |
| `expressions` | a(t) and b(t), flattened so that equal parts cancel |
| `ratios` | μ and η |
"""

from vopt.lagrangians.overflow.evaluation import weighted
from vopt.lagrangians.overflow.expressions import is_surely_positive
from vopt.lagrangians.overflow.ratios import Stencil, at_times, ratios
from vopt.lagrangians.overflow.weights import Weight

__all__ = ["Stencil", "Weight", "at_times", "is_surely_positive", "ratios", "weighted"]
