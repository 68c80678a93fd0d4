"""What can be proved of any transform that is linear in the gradients.

Every bound holds for all f with convexity ≤ ∇²f ≤ smoothness, in any dimension, from a start with
|x0 − x*| ≤ 1. For another distance R, multiply it by R².
"""

from vopt.analysis.energy import guarantee
from vopt.analysis.lyapunov import linear_rate
from vopt.analysis.performance import WorstCase, worst_case
from vopt.analysis.tuning import design

__all__ = ["WorstCase", "design", "guarantee", "linear_rate", "worst_case"]
