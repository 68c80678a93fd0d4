"""The options `prox=` and `manifold=`."""

from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import Prox, ProximalMap, as_prox

Constraint = Prox | Manifold


def choose(prox: ProximalMap | None, manifold: Manifold | None) -> Constraint | None:
    if prox is not None and manifold is not None:
        raise ValueError(
            "prox and manifold together are not supported. Choose one, or give each to its own "
            "part of the parameters with optax.partition."
        )
    if manifold is not None and not isinstance(manifold, Manifold):
        raise TypeError(
            "manifold must be a vopt.geometry.Manifold, such as vopt.geometry.sphere(), "
            f"but got {manifold!r}."
        )
    return manifold if prox is None else as_prox(prox)
