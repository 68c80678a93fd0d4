"""Matplotlib views of runs and sweeps. Matplotlib is imported when the first one is drawn."""

from vopt.plot._bounds import against_bounds
from vopt.plot._runs import animate, paths, residuals
from vopt.plot._schedules import coefficients
from vopt.plot._sweeps import sweep

__all__ = ["against_bounds", "animate", "coefficients", "paths", "residuals", "sweep"]
