"""Sweeps in processes of their own: real kills, a real cluster on loopback, and peak memory."""

import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SWEEP = """
import signal, sys, jax, numpy as np, vopt
# A job that a shell starts in the background inherits "ignore Ctrl-C".
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_disable_most_optimizations", False)  # these run for long
out, folder, runs, steps, *cluster = sys.argv[1:]
if cluster:
    jax.config.update("jax_enable_compilation_cache", False)  # as the manual asks of a CPU cluster
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
problem = vopt.problems.rosenbrock(30)

def final(h, method=vopt.nesterov):
    optimizer = method(*vopt.potential_dilation(3), h)
    return vopt.run(problem.f, problem.x0, optimizer, int(steps), points=False).values[-1]

grid = {"h": np.linspace(1e-4, 1e-3, int(runs))}
if runs == "101":
    grid["method"] = [vopt.heavy_ball, vopt.nesterov]
np.save(out, vopt.sweep(final, grid, checkpoint=folder or None))
import resource
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def start(*arguments):
    command = [sys.executable, "-c", SWEEP, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def finish(process):
    try:
        output, _ = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0
    return int(output.split()[-1])


def saved(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("block-*.npz")}


def test_a_killed_sweep_does_only_the_rest_and_gives_the_same_bits(tmp_path):
    folder, size = tmp_path / "blocks", (2048, 10_000)
    finish(start(tmp_path / "whole.npy", "", *size))
    kept = {}
    for kill in signal.SIGKILL, signal.SIGINT:
        process = start(tmp_path / "never.npy", folder, *size)
        while len(saved(folder)) < len(kept) + 2 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(kill)
        assert process.wait(60) == -kill
        assert kept.items() < saved(folder).items()
        kept = saved(folder)
    finish(start(tmp_path / "resumed.npy", folder, *size))
    assert kept.items() < saved(folder).items()
    assert (tmp_path / "resumed.npy").read_bytes() == (tmp_path / "whole.npy").read_bytes()


def test_two_processes_each_get_the_whole_result_and_resume_together(tmp_path):
    finish(start(tmp_path / "alone.npy", "", 101, 100))
    for _ in range(2):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        pair = [
            start(tmp_path / f"{i}.npy", tmp_path / "both", 101, 100, address, i) for i in (0, 1)
        ]
        for i, process in enumerate(pair):
            finish(process)
            assert np.array_equal(np.load(tmp_path / f"{i}.npy"), np.load(tmp_path / "alone.npy"))
        (tmp_path / "both" / "choice-1" / "block-00000003.npz").unlink()


def test_peak_memory_is_flat_at_ten_times_the_runs(tmp_path):
    # One vmap over the larger grid would hold 400 MB of values.
    few, many = (finish(start(tmp_path / "out.npy", "", runs, 1000)) for runs in (10_000, 100_000))
    assert many < 1.1 * few
