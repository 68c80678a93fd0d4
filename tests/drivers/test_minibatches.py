import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vopt
from vopt.drivers.runs.minibatches import _row_numbers

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
DATA = {"inputs": RNG.normal(size=(50, 3)), "targets": RNG.normal(size=50)}
OPTIMIZER = vopt.nesterov(jnp.exp, jnp.exp, 0.2)


def loss(w, batch, ridge=0.0):
    errors = batch["inputs"] @ w - batch["targets"]
    return jnp.mean(errors**2) + ridge * w @ w, {"errors": errors}


def train(key, steps, x0=(0.0, 0.0, 0.0), **options):
    batch = vopt.minibatches(DATA, 8, key)
    return vopt.run(loss, jnp.array(x0), OPTIMIZER, steps, batch=batch, has_aux=True, **options)


@pytest.mark.parametrize(("rows", "size"), [(1, 1), (2, 1), (7, 3), (17, 17), (64, 16), (1001, 64)])
def test_each_epoch_visits_every_row_once_in_a_new_order(rows, size):
    batch = vopt.minibatches(np.arange(rows), size, KEY)
    stream = jax.vmap(batch)(jnp.arange(-(-3 * rows // size))).ravel()
    epochs = np.reshape(stream[: 3 * rows], (3, rows))
    assert (np.sort(epochs) == np.arange(rows)).all()
    assert rows < 7 or len(np.unique(epochs, axis=0)) == 3


@pytest.mark.parametrize("rows", [5, 17, 100])
def test_the_first_two_rows_of_an_epoch_are_any_pair_alike(rows):
    batch = vopt.minibatches(np.arange(rows), rows, KEY)
    first, second = np.asarray(jax.vmap(batch)(jnp.arange(20 * rows**2 // 4))[:, :2]).T
    counts = np.bincount(first * rows + second, minlength=rows**2)[
        ~np.eye(rows, dtype=bool).ravel()
    ]
    assert stats.chisquare(counts).pvalue > 1e-4


def test_late_batches_of_huge_data_are_the_same_stream():
    rows, size, k = 10**9 + 7, 1024, 2**30 - 3
    whole = _row_numbers(rows, 2 * size, jnp.uint32(1), jnp.int32(k))
    halves = [_row_numbers(rows, size, jnp.uint32(1), jnp.int32(2 * k + i)) for i in (0, 1)]
    assert np.array_equal(whole, np.concatenate(halves))
    assert len(np.unique(whole)) == 2 * size
    assert 0 <= whole.min() < whole.max() < rows


def test_a_run_is_the_loop_over_its_batches():
    batch, w = vopt.minibatches(DATA, 8, KEY), jnp.zeros(3)
    state, seen = OPTIMIZER.init(w), []
    for k in range(5, 15):
        (value, aux), grad = jax.value_and_grad(loss, has_aux=True)(w, batch(k), 0.1)
        seen.append((value, aux, w))
        move, state = OPTIMIZER.update(grad, state)
        w = optax.apply_updates(w, move)
    expected = jax.tree.map(lambda *rows: np.stack(rows), *seen)
    for every in 1, 3:
        path = train(KEY, 9, offset=5, args=(0.1,), every=every)
        kept = jax.tree.map(lambda rows, every=every: rows[::every], expected)
        chex.assert_trees_all_close((path.values, path.aux, path.points), kept, rtol=1e-12)


def test_a_run_goes_on_exactly_and_maps_over_keys():
    whole, first = train(KEY, 40), train(KEY, 13)
    second = train(KEY, 27, first.x, state=first.state, offset=first.steps)
    assert np.array_equal(second.values, whole.values[13:])
    keys = jnp.stack([jax.random.key(1), KEY])
    ends = jax.vmap(lambda key, offset: train(key, 40, offset=offset).x)(keys, jnp.zeros(2, int))
    assert_allclose(ends[1], whole.x, rtol=1e-10)
    assert not np.allclose(ends[0], whole.x)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_bad_batch_leaves_the_last_good_point(transform):
    def f(x, batch):
        key, k = batch
        return jnp.where(k == 700, jnp.nan, 1) * (x - jax.random.normal(key)) ** 2

    def go(steps):
        options = {"batch": lambda k: (jax.random.fold_in(KEY, k), k), "offset": 100, "every": 7}
        return vopt.run(f, 0.0, OPTIMIZER, steps, **options)

    path = transform(lambda: go(1001))()
    assert (path.status, path.steps) == (vopt.Status.DIVERGED, 599)
    assert_allclose(path.x, go(599).x, rtol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (((np.ones(3), np.ones(4)), 2, KEY), ValueError, "one leading axis"),
        ((1.0, 1, KEY), ValueError, "one leading axis"),
        (({}, 1, KEY), ValueError, "one leading axis"),
        (("rows", 1, KEY), TypeError, "data must be"),
        ((np.ones(3), 4, KEY), ValueError, "size=4"),
        ((np.ones(3), 0, KEY), ValueError, "size must be"),
        ((np.ones(3), 1, 0), TypeError, "key must be"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        vopt.minibatches(*arguments)
