"""Arithmetic without rounding, for checking a proof.

Every float is a whole number times a power of 2, and sums and products keep that form.
"""

import dataclasses
from typing import Self

import numpy as np

_MANTISSA = 53  # bits
_MOST_PASSES = 12  # each takes about 15 digits off the condition number
_SMALLEST_EIGENVALUE = 1e-15  # that floats can tell from 0, in a matrix with a unit diagonal


@dataclasses.dataclass(frozen=True)
class Dyadic:
    """The array integers·2^exponent, with Python's unbounded integers for entries."""

    integers: np.ndarray
    exponent: int

    @classmethod
    def of(cls, value: "Dyadic | np.typing.ArrayLike") -> "Dyadic":
        if isinstance(value, Dyadic):
            return value
        fraction, exponent = np.frexp(np.atleast_1d(np.asarray(value, float)))
        least = int(exponent[fraction != 0].min(initial=1))
        whole = np.ldexp(fraction, _MANTISSA).astype(np.int64)
        used = int(np.bitwise_or.reduce(whole, None, initial=1 << _MANTISSA))
        idle = (used & -used).bit_length() - 1  # the low bits that are 0 in every entry
        shifts = np.maximum(exponent - least, 0).astype(object)
        return cls((whole >> idle).astype(object) << shifts, least - _MANTISSA + idle)

    def rounded(self) -> np.ndarray:
        up, down = max(self.exponent, 0), max(-self.exponent, 0)
        return ((self.integers << up) / (1 << down)).astype(float)

    def __add__(self, other: "Dyadic | float") -> "Dyadic":
        other = Dyadic.of(other)
        least = min(self.exponent, other.exponent)
        left, right = (term.integers << (term.exponent - least) for term in (self, other))
        return Dyadic(left + right, least)

    def __sub__(self, other: "Dyadic") -> "Dyadic":
        return self + Dyadic(-other.integers, other.exponent)

    def __mul__(self, other: "Dyadic | np.typing.ArrayLike") -> "Dyadic":
        other = Dyadic.of(other)
        return Dyadic(self.integers * other.integers, self.exponent + other.exponent)

    def __matmul__(self, other: "Dyadic") -> "Dyadic":
        # Most factors here are triangular or sparser, and each product is a call of Python's.
        pairs = zip(self.integers, self.integers != 0, strict=True)
        rows = [row[is_used] @ other.integers[is_used] for row, is_used in pairs]
        shape = len(rows), *other.integers.shape[1:]
        return Dyadic(np.array(rows, object).reshape(shape), self.exponent + other.exponent)

    def __getitem__(self, index: object) -> Self:
        return dataclasses.replace(self, integers=self.integers[index])  # type: ignore[call-overload]

    @property
    def T(self) -> Self:
        return dataclasses.replace(self, integers=self.integers.T)


def is_positive_definite(symmetric: Dyadic) -> bool:
    """True only if it is: some Tᵀ·S·T has a diagonal that outweighs the rest of each row.

    Floats choose T, so that the product is near the identity. They have no say in the answer.
    """
    S = symmetric.integers
    for _ in range(_MOST_PASSES):
        if not (S.diagonal() > 0).all():
            return False
        # Scaling by powers of 2 brings the diagonal to about 1, within the range of floats.
        halves = np.array([entry.bit_length() // 2 for entry in S.diagonal()], object)
        shifts, top = max(halves) - halves, 1 << 2 * max(halves)
        S = S << (shifts[:, None] + shifts[None])
        if (2 * S.diagonal() > abs(S).sum(1)).all():
            return True
        if (abs(S) > 4 * top).any():  # no entry of a definite matrix exceeds its diagonal
            return False
        eigenvalues, vectors = np.linalg.eigh((S / top).astype(float))
        T = Dyadic.of(vectors / np.sqrt(np.abs(eigenvalues).clip(_SMALLEST_EIGENVALUE))).integers
        S = T.T @ S @ T
    return False
