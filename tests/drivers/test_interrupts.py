"""Ctrl-C gets through to every driver."""

import contextlib
import os
import signal
import threading

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt.drivers.sweeps import blocks


def restless(x):
    return jnp.sum(jnp.sin(x) / 2 - x)


WANDER, FOREVER = optax.sgd(1.0), 2**31 - 2
X0 = np.linspace(0.1, 1, 300)
ENDLESS = {
    "run": lambda n, **bar: vopt.run(restless, X0, WANDER, n, every=FOREVER, **bar),
    "minimize": lambda n, **bar: vopt.minimize(restless, X0, optimizer=WANDER, max_steps=n, **bar),
}


@contextlib.contextmanager
def interrupted():
    """Gives a timer that presses Ctrl-C soon after it is started."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            yield timer
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("driver", ENDLESS)
def test_ctrl_c_ends_work_that_would_take_hours(driver, progress, capsys):
    ENDLESS[driver](3)
    with interrupted() as ctrl_c:
        ctrl_c.start()
        ENDLESS[driver](FOREVER, progress=progress)
    assert ("step" in capsys.readouterr().err) == progress
    assert ENDLESS[driver](3).steps == 3


def test_an_interrupted_sweep_waits_for_no_block_begins_none_and_saves_none_later(
    tmp_path, monkeypatch
):
    begun, workers, release, build = [], set(), threading.Event(), blocks.build

    def with_stuck_blocks(*arguments):
        runner = build(*arguments)

        def call(indices, roundings):
            begun.append(indices)
            workers.add(threading.current_thread())
            if (indices >= 8).all():
                if 8 in indices:
                    ctrl_c.start()
                assert release.wait(60)
            return runner.call(indices, roundings)

        return runner._replace(call=call)

    def sweep():
        return vopt.sweep(lambda c: c**2, {"c": np.arange(999.0)}, checkpoint=tmp_path, block=1)

    with monkeypatch.context() as patch, interrupted() as ctrl_c:
        patch.setattr(blocks, "build", with_stuck_blocks)
        sweep()
    count, saved = len(begun), sorted(tmp_path.iterdir())
    release.set()
    for worker in workers:
        worker.join()
    assert (len(begun), sorted(tmp_path.iterdir())) == (count, saved)
    assert len(list(tmp_path.glob("block-*.npz"))) == 8
    assert_allclose(sweep(), np.arange(999.0) ** 2)
