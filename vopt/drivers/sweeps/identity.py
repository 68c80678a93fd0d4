"""Whether saved runs come from the experiment at hand.

Each block is stamped with digests of the code and the data that made it. An equal stamp settles the
question. Otherwise saved runs are computed again: all of them if the experiment is known to differ,
and a sample if an upgrade has made the stamps incomparable.
"""

import enum
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core.programs import Program, Trait, fingerprints

_SMALLEST_DATA = 16  # smaller arrays may be vopt's or JAX's own, and change with an upgrade
# Rounding may have moved a result this many times further than a few trial roundings do.
_SPREAD_FACTOR = 1000
# Some runs that rounding can change are by chance not changed by the trials.
_MISSED_SHARE = 0.25


class Stamp(NamedTuple):
    software: str
    code: str
    captured: str  # all the numbers and arrays
    arrays: list[str]  # each of the larger ones
    has_callbacks: bool  # whose code cannot be seen


class Check(enum.IntEnum):
    """What a saved block needs, from the least to the most."""

    NOTHING = 0
    SAMPLE = 1
    EVERY_RUN = 2
    COMPUTING = 3  # it is missing


def digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


@functools.cache
def _own_source() -> str:
    return digest(path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))


def software() -> str:
    """Changes whenever the same experiment may be traced to other code."""
    return digest(part.encode() for part in (jax.__version__, jax.default_backend(), _own_source()))


def stamp(program: Program) -> Stamp:
    code, has_python = fingerprints.portable(program.code.fingerprint)
    has_callbacks = has_python or program.code.has(Trait.CALLBACK)
    hashes = [fingerprints.of_array(x)[1] for x in program.captured]
    arrays = [
        h for h, x in zip(hashes, program.captured, strict=True) if np.size(x) >= _SMALLEST_DATA
    ]
    return Stamp(software(), code, digest(h.encode() for h in hashes), arrays, has_callbacks)


def check_for(saved: Stamp | None, now: Stamp) -> Check:
    if saved is None:
        return Check.SAMPLE
    if (saved.code, saved.captured) == (now.code, now.captured):
        return Check.SAMPLE if now.has_callbacks else Check.NOTHING
    is_comparable = saved.software == now.software or saved.code == now.code
    has_other_data = not set(saved.arrays) <= set(now.arrays)
    return Check.EVERY_RUN if is_comparable or has_other_data else Check.SAMPLE


def agrees(saved: np.ndarray, fresh: np.ndarray, power: float) -> np.ndarray:
    """Which entries agree to a power of the dtype's precision."""
    if not jnp.issubdtype(saved.dtype, jnp.inexact):
        return saved == fresh
    tolerance = float(jnp.finfo(saved.dtype).eps) ** power
    with np.errstate(all="ignore"):
        old, new = saved.astype(complex), fresh.astype(complex)
        return np.isclose(old, new, tolerance, 0) | ~(np.isfinite(old) | np.isfinite(new))


def is_rounding(saved: np.ndarray, fresh: np.ndarray, trials: list[np.ndarray]) -> bool:
    """Whether rounding explains how the saved runs differ from the fresh ones.

    It can change a chaotic or a converged run altogether. The trials show which runs those are:
    they are the same runs, from inputs that are off by a few roundings.
    """
    explained = np.any([agrees(saved, run, 1 / 2) for run in (fresh, *trials)], axis=0)
    sensitive = ~np.all([agrees(fresh, run, 1 / 2) for run in trials], axis=0)
    with np.errstate(all="ignore"):
        old, new = saved.astype(complex), fresh.astype(complex)
        spread = np.fmax.reduce([np.abs(run.astype(complex) - new) for run in trials])
        explained |= np.abs(old - new) <= _SPREAD_FACTOR * spread
    return bool((~explained).sum() <= _MISSED_SHARE * sensitive.sum())
