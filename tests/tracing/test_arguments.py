"""Arguments reach the objective with their containers, order and meaning."""

import collections
import enum

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from flax.core import FrozenDict
from jax import lax

import jaxcgd
from jaxcgd._tracing import staging

DATA = np.array([1.0, 2, 6])
SHUFFLED = pd.Series(DATA, index=[2, 1, 0])


def value(fun, *args):
    """Of the staged objective, at 1."""
    return float(staging.stage(fun, np.ones(()), args).to_solve.objective.value(np.ones(())))


class Column(enum.Enum):
    SIZE = 1
    AGE = 2


@pytest.mark.slow
@pytest.mark.parametrize("keys", [("size", "age"), (Column.SIZE, Column.AGE)])
def test_a_dict_of_columns_keeps_its_order(keys):
    size, age = np.random.default_rng(0).normal(size=(2, 20))

    def misfit(w, columns):
        return jnp.sum((jnp.stack(list(columns.values()), 1) @ w - 2 * size - 5 * age) ** 2)

    args = (dict(zip(keys, (size, age), strict=True)),)
    ours = jaxcgd.minimize(misfit, np.zeros(2), args)
    scipys = scipy.optimize.minimize(misfit, np.zeros(2), args, method=jaxcgd.scipy_method)
    np.testing.assert_allclose([ours.x, scipys.x], [[2, 5]] * 2)


@pytest.mark.parametrize("index", [lambda x: 0, lambda x: (0 * x).astype(int)])
@pytest.mark.parametrize(
    "kind", [dict, collections.OrderedDict, lambda d: collections.defaultdict(list, d)]
)
def test_containers_keep_their_type_and_order(kind, index):
    Pair = collections.namedtuple("Pair", "columns weight")
    given = kind({"z": DATA, "a": -DATA})

    def first(x, pair):
        assert type(pair.columns[0]) is type(given) and type(pair.columns) is list
        return pair.weight * x * next(iter(pair.columns[0].values()))[index(x)]

    assert value(first, Pair([given], 3)) == 3


def test_a_container_that_would_be_sorted_is_refused_only_if_it_must_be_rebuilt():
    given = FrozenDict({"z": DATA, "a": -DATA})
    assert value(lambda x, d: x * next(iter(d.values()))[0], given) == 1
    with pytest.raises(TypeError, match=r"args\[0\] is a FrozenDict"):
        value(lambda x, d: next(iter(d.values()))[x.astype(int)] * x, given)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_mask_is_kept_or_refused(wrap):
    masked = np.ma.masked_equal([1.0, 2, 3, -999], -999)
    with pytest.raises(TypeError, match=r"args\[1\]\['d'\] is a numpy MaskedArray.*mask"):
        jaxcgd.minimize(wrap(lambda x, _, a: jnp.sum((a["d"] - x) ** 2)), 0.0, (0, {"d": masked}))
    assert value(wrap(lambda x, d: x * d.mean()), masked) == 2
    assert value(wrap(lambda x, d: jnp.sum(d - x)), masked[:3]) == 3


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x, s: jnp.sum(s - x) + s.std(), 6 + np.std(DATA, ddof=1)),
        (lambda x, s: jnp.sum(x * ((s - s.mean()) / s.std()) ** 2), 2),
        (lambda x, s: jnp.sum(s - x) + s[0], 12),
        (lambda x, s: jnp.sum(x * np.log(s)) + s.iloc[0], np.log(12) + 1),
        (lambda x, s: jnp.sum(x * (s + s[::-1])[:2]), 16),
        (lambda x, s: jnp.sum(s[s > 1] * x), 8),
        (lambda x, s: jnp.sum(jnp.exp(-s[:, None] * x)), np.exp(-DATA).sum()),
        (lambda x, s: jnp.sum(jax.vmap(lambda a: a * x)(s)), 9),
        (lambda x, s: lax.scan(lambda c, a: (2 * c + a, c), x, s)[0], 22),
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_series_means_what_it_does_in_pandas(fun, expected, wrap):
    assert value(wrap(fun), SHUFFLED) == pytest.approx(expected)


def test_labels_that_jax_would_take_for_positions_are_refused():
    with pytest.raises(TypeError, match=r"args\[0\] is a pandas Series.*labels"):
        value(lambda x, s: x * s[x.astype(int)], SHUFFLED)
    with pytest.raises(TypeError, match=r"args\[0\] and args\[1\] have their labels"):
        value(lambda x, s, t: jnp.sum(s - x * t), SHUFFLED, pd.Series(DATA))
    assert value(lambda x, s: x * s[x.astype(int)], pd.Series(DATA)) == 2


def test_a_traced_index_leaves_numpy_s_precision_to_the_rest(float32):
    stamps = np.array([0, 3]) + 1_700_000_000_000

    def fun(x, data, stamps, count):
        return data[x.astype(int)] * (stamps[1] - stamps[0]) + (count * count).astype(float) / 1e10

    assert value(fun, DATA, stamps, 100_000) == 7


@pytest.mark.slow
def test_a_buffer_that_is_refilled_between_batches(float32):
    buffer = np.zeros(100_000, np.float32)
    solve = jax.vmap(lambda x: jaxcgd.minimize(lambda x, d: jnp.mean((x - d) ** 2), x, buffer).x)
    found = []
    for k in range(6):
        buffer[:] = k
        found.append(solve(jnp.full(2, 9.0)))
    np.testing.assert_allclose(np.array(found)[:, 0], np.arange(6), atol=1e-3)
