"""Write the paper's figures with their numbers, and measure its claims."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from tqdm import tqdm

from experiments import claims, output

# Modules of this package, each with a run(out) that returns its claims.
PAPER = ["oscillation", "races", "log_loss", "iris", "orders"]
BEYOND = ["stability", "higher_orders", "restart", "digits"]


def perform(name: str, out: Path) -> list[claims.Claim]:
    return importlib.import_module(f"experiments.{name}").run(out)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    known = ", ".join(PAPER + BEYOND)
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="name", help=f"any of {known} (default: the paper's)"
    )
    parser.add_argument("--beyond", action="store_true", help="default to those past the paper")
    parser.add_argument("--out", type=Path, default="results", help="folder (default: results)")
    options = parser.parse_args(argv)
    for name in options.names:
        if name not in PAPER + BEYOND:
            parser.error(f"there is no experiment {name!r}; choose from {known}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written to: {error}")
    return options


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit status, which is 1 if a claim does not hold."""
    options = parse(argv)
    found = []
    names = list(dict.fromkeys(options.names or (BEYOND if options.beyond else PAPER)))
    with plt.rc_context(output.STYLE), tqdm(names, unit="experiment") as bar:
        for name in bar:
            bar.set_description(name)
            found += perform(name, options.out)
    output.save_table(
        options.out / ("claims_beyond" if options.beyond else "claims"), claims.columns(found)
    )
    print(f"Figures and their numbers are in {options.out}\n\n{claims.table(found)}")
    return int(not all(claim.holds for claim in found))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    sys.exit(main())
