"""Statements set against measurements, and their table."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import NamedTuple


class Claim(NamedTuple):
    claim: str
    measured: str
    holds: bool


def columns(claims: Sequence[Claim]) -> dict[str, list[str]]:
    return {
        "claim": [claim.claim for claim in claims],
        "measured": [claim.measured for claim in claims],
        "holds": ["yes" if claim.holds else "NO" for claim in claims],
    }


def table(claims: Sequence[Claim]) -> str:
    """The claims as text, wrapped to 100 characters."""
    widths = 40, 51, 5
    cells = columns(claims)
    rows = [tuple(cells), ["-" * width for width in widths], *zip(*cells.values(), strict=True)]
    return "\n".join(
        "  ".join(map(str.ljust, line, widths)).rstrip()
        for row in rows
        for line in itertools.zip_longest(*map(textwrap.wrap, row, widths), fillvalue="")
    )
