"""Geometries to hand to a method: proximal maps, mirror maps, manifolds and kinetic energies."""

from vopt.geometry.boxes import box
from vopt.geometry.kinetic import power, relativistic
from vopt.geometry.manifolds import Manifold, rotations, sphere, stiefel
from vopt.geometry.mirrors import entropy, euclidean, metric, mirror
from vopt.geometry.proximal import elastic_net, group_l1, l1, nuclear_norm, penalty

__all__ = [
    "Manifold",
    "box",
    "elastic_net",
    "entropy",
    "euclidean",
    "group_l1",
    "l1",
    "metric",
    "mirror",
    "nuclear_norm",
    "penalty",
    "power",
    "relativistic",
    "rotations",
    "sphere",
    "stiefel",
]
