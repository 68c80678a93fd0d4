"""A folder is resumed by the experiment that filled it, and by no other."""

import platform
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vopt
from vopt.drivers.sweeps import blocks

GRID = {"lam": np.linspace(0, 1, 1001)}
DATA = np.linspace(1, 2, 1001)


def lookup(data):
    return lambda lam: jnp.asarray(data)[jnp.round(1000 * lam).astype(int)]


def root(data):
    line = jax.jit(lambda lam: jnp.sum(data * lam))  # the data are hidden in a body of a body
    return lambda lam: jax.lax.custom_root(
        lambda y: y - line(lam), 1.0, lambda *_: line(lam), lambda g, y: y / g(1.0)
    )


def chaos(rate):
    return lambda lam: jax.lax.fori_loop(0, 200, lambda _, x: rate(lam) * x * (1 - x), 0.3)


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(jax, "__version__", "later")


@pytest.fixture
def calls(monkeypatch):
    """The grid indices of every block that is computed."""
    seen, build = [], blocks.build

    def counting(*arguments):
        runner = build(*arguments)
        return runner._replace(call=lambda at, n: seen.append(at) or runner.call(at, n))

    monkeypatch.setattr(blocks, "build", counting)
    return seen


@pytest.mark.parametrize("host", ["here", "elsewhere"])
@pytest.mark.parametrize(
    ("saved", "changed"),
    [
        (lambda lam: 2 / (1 + lam), lambda lam: 2 / (1 + 100 * lam)),
        (lambda lam: lam, lambda lam: lam + (abs(lam - 0.377) < 1e-6)),
        (lookup(DATA), lookup(DATA + (np.arange(1001) == 377))),
        (chaos(lambda lam: 3.9 + lam / 10), chaos(lambda lam: 3.9 + lam / 11)),
        (root(jnp.ones(20)), root(2 * jnp.ones(20))),
    ],
    ids=["number", "one run", "one datum", "chaotic", "root"],
)
def test_any_change_in_any_run_is_refused(saved, changed, host, tmp_path, monkeypatch):
    vopt.sweep(saved, GRID, checkpoint=tmp_path)
    monkeypatch.setattr(platform, "node", lambda: host)
    with pytest.raises(ValueError, match="another experiment"):
        vopt.sweep(changed, GRID, checkpoint=tmp_path)


def test_the_same_code_resumes_with_no_run_repeated(tmp_path, calls, upgrade):
    first = vopt.sweep(lookup(DATA), GRID, checkpoint=tmp_path)
    calls.clear(), upgrade()
    assert np.array_equal(vopt.sweep(lookup(DATA.copy()), GRID, checkpoint=tmp_path), first)
    assert calls == []


def test_other_code_for_the_same_numbers_resumes(tmp_path):
    first = vopt.sweep(lambda lam: 2 * lam, GRID, checkpoint=tmp_path)
    assert np.array_equal(vopt.sweep(lambda lam: lam + lam, GRID, checkpoint=tmp_path), first)


def test_after_an_upgrade_rounding_may_change_chaotic_runs_alone(tmp_path, upgrade):
    first = vopt.sweep(chaos(lambda lam: 3 + lam), GRID, checkpoint=tmp_path)
    upgrade()
    rounded = chaos(lambda lam: (3 + lam) * (1 + 3e-16))
    with pytest.warns(UserWarning, match="1,001 runs .* A sample"):
        assert np.array_equal(vopt.sweep(rounded, GRID, checkpoint=tmp_path), first)
    with pytest.raises(ValueError, match="another experiment"):
        vopt.sweep(chaos(lambda lam: 3 + lam + 0.01 * (lam < 0.3)), GRID, checkpoint=tmp_path)


def test_after_an_upgrade_a_change_in_few_runs_or_in_the_data_is_refused(tmp_path, upgrade):
    vopt.sweep(lookup(DATA), GRID, checkpoint=tmp_path)
    upgrade()
    other = lookup(DATA + (np.arange(1001) == 377))
    for changed in lambda lam: lookup(DATA)(lam) + (lam > 0.9), lambda lam: 1 * other(lam):
        with pytest.raises(ValueError, match="another experiment"):
            vopt.sweep(changed, GRID, checkpoint=tmp_path)


SCRIPT = """
import sys, jax, vopt
from vopt._core import programs
from vopt.drivers.sweeps import identity
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
def experiment(h):
    x0 = jax.random.normal(jax.random.key(0), (3,))
    f = lambda x: jax.nn.softplus(x).sum()
    return vopt.run(f, x0, vopt.nesterov(*vopt.potential_dilation(3), h), 9), vopt.minimize(f, h)
print(identity.stamp(programs.capture(experiment, 0.1)))
"""


@pytest.mark.slow
def test_another_process_finds_the_same_stamp():
    first, second = (subprocess.check_output([sys.executable, "-c", SCRIPT, n]) for n in "12")
    assert first == second
    assert b"has_callbacks=False" in first
