"""Names for the kinds of value that pass between the folders."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import chex
import jax
import optax

PyTree: TypeAlias = Any
Scalar: TypeAlias = chex.Numeric
Numbers: TypeAlias = jax.typing.ArrayLike | Sequence[Any]  # an array, or nested lists for one
Objective: TypeAlias = Callable[..., jax.Array]
TimeFunction: TypeAlias = Callable[[Any], Any]
Optimizer: TypeAlias = optax.GradientTransformation
Schedule: TypeAlias = Callable[[Any], Any]
