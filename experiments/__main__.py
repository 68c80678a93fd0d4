"""Write the paper's figures with their numbers, and measure its claims."""

import argparse
import importlib
import multiprocessing
import sys
from collections.abc import Sequence
from concurrent import futures
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from tqdm import tqdm

from experiments import claims, output

# Modules of this package, each with a run(out) that returns its claims.
PAPER = ["oscillation", "races", "log_loss", "iris", "orders"]
BEYOND = ["stability", "higher_orders", "restart", "forces", "rates", "design", "noise"]


def perform(name: str, out: Path) -> list[claims.Claim]:
    plt.switch_backend("agg")
    with plt.rc_context(output.STYLE):
        return importlib.import_module(f"experiments.{name}").run(out)


def perform_all(names: list[str], out: Path) -> list[claims.Claim]:
    """Two at a time, in processes, since tracing and drawing hold Python's lock."""
    if len(names) == 1:
        return perform(names[0], out)
    spawn = multiprocessing.get_context("spawn")
    with futures.ProcessPoolExecutor(2, spawn, use_float64) as pool:
        jobs = [pool.submit(perform, name, out) for name in names]
        for job in tqdm(futures.as_completed(jobs), total=len(jobs), unit="experiment"):
            job.result()
    return [claim for job in jobs for claim in job.result()]


def use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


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
    names = list(dict.fromkeys(options.names or (BEYOND if options.beyond else PAPER)))
    found = perform_all(names, options.out)
    output.save_table(
        options.out / ("claims_beyond" if options.beyond else "claims"), claims.columns(found)
    )
    print(f"Figures and their numbers are in {options.out}\n\n{claims.table(found)}")
    return int(not all(claim.holds for claim in found))


if __name__ == "__main__":
    # Workers find functions by their module's name, which here would be __main__.
    from experiments import __main__ as command

    use_float64()
    sys.exit(command.main())
