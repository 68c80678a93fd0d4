"""Time vopt against its peers, in float64."""

import argparse
import importlib
import os
import platform
from pathlib import Path

import jax
import matplotlib.pyplot as plt

from experiments import output

# Imported on demand, since each has peers of its own.
QUICK = ["waiting", "steps", "sweeps", "wwj", "mechanics", "solve", "geometry", "analysis"]
BENCHMARKS = [*QUICK, "training", "cutest", "verdicts"]  # these take minutes, and run only by name


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {BENCHMARKS}")
    parser.add_argument("--out", type=Path, default="results", help="folder (default: results)")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {BENCHMARKS}")
    options.out.mkdir(parents=True, exist_ok=True)
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores")
    with plt.rc_context(output.STYLE):
        for name in options.names or QUICK:
            importlib.import_module(f"experiments.benchmarks.{name}").run(options.out)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    main()
