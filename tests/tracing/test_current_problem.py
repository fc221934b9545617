"""A call solves the objective as it computes now, and compiles only for a new program."""

import dataclasses
import functools
import gc
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax import lax
from problems import compilations, slow

import jaxcgd
from jaxcgd._tracing import cache, staging

CENTRE = 1.0


@dataclasses.dataclass
class Model:
    a: object

    def loss(self, x):
        return (x - self.a) ** 2


def by_steps(fun, x0, args=()):
    solver = jaxcgd.Solver(fun)
    state = solver.init(x0, args)
    while not state.done:
        state = solver.step(state, args)
    return state.x


FRONT_ENDS = {
    "minimize": lambda fun, x0, args=(): jaxcgd.minimize(fun, x0, args).x,
    "Solver": by_steps,
    "line_search": lambda fun, x0, args=(): jaxcgd.line_search(fun, x0, 1.0, args).x,
    "scipy": lambda fun, x0, args=(): scipy.optimize.minimize(
        fun, x0, args, method=jaxcgd.scipy_method
    ).x[0],
}


@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.usefixtures("either_route")
def test_attributes_globals_and_objects_are_read_afresh(front_end, monkeypatch):
    solve, model = FRONT_ENDS[front_end], Model(1.0)

    def from_global(x):
        return (x - CENTRE) ** 2

    def from_object(x, model):
        return model.loss(x)

    for a in [1.0, 5.0]:
        model.a = a
        monkeypatch.setitem(globals(), "CENTRE", a)
        found = solve(model.loss, 0.0), solve(from_global, 0.0), solve(from_object, 0.0, (model,))
        assert found == pytest.approx([a] * 3)


@pytest.mark.slow
def test_an_attribute_may_be_traced_before_or_after_a_plain_call():
    model = Model(1.0)

    def solve(a):
        model.a = a
        return jaxcgd.minimize(model.loss, 0.0).x

    for _ in range(2):
        assert jax.grad(solve)(2.0) == pytest.approx(1)
        np.testing.assert_allclose(jax.vmap(solve)(jnp.arange(3.0)), [0, 1, 2], atol=1e-6)
        assert solve(7.0) == pytest.approx(7)


@pytest.mark.parametrize("passed", [False, True])
@pytest.mark.usefixtures("either_route")
def test_an_array_that_is_refilled_in_place(passed, float32):
    data = np.zeros(3)

    def fun(x, given=data):
        return jnp.sum((x - given) ** 2)

    gc.disable()  # JAX reuses its float32 copy for as long as anything holds it
    try:
        results = []
        for k in range(3):
            data[:] = k
            results.append(jaxcgd.minimize(fun, np.full(3, 9.0), (data,) if passed else ()))
    finally:
        gc.enable()
    np.testing.assert_allclose([r.x[0] for r in results], [0, 1, 2], atol=1e-4)


@pytest.mark.usefixtures("either_route")
def test_every_function_of_the_caller_is_read_afresh():
    settings = {"centre": 1.0, "sign": 1.0, "beta": 0.0}

    def both(x):
        gap = x - settings["centre"]
        return jnp.sum(np.array([1, 9]) * gap**2), np.array([2, 18]) * gap

    def solve():
        return jaxcgd.minimize(
            lambda x: both(x)[0],
            np.zeros(2),
            value_and_grad=both,
            gtol=1e-8,
            preconditioner=lambda v: settings["sign"] * v,
            method=lambda g, h, d: settings["beta"] * (g @ g) / (h @ h),
        )

    steepest = solve()
    settings.update(centre=3.0, beta=1.0)
    conjugate = solve()
    assert conjugate.x == pytest.approx(3) and conjugate.nit < steepest.nit / 4
    settings["sign"] = -1.0
    assert not solve().success


@pytest.mark.usefixtures("either_route")
def test_a_custom_rule_is_read_afresh_and_compiles_once():
    """Only the gradient tells these objectives apart."""
    centre = [1.0]

    @jax.custom_vjp
    def flat(x):
        return jnp.ones_like(x)

    flat.defvjp(lambda x: (flat(x), x), lambda x, g: (1e-20 * g * (x - centre[0]),))

    def solve():
        return jaxcgd.minimize(lambda x: flat(x) + 0 * jax.nn.relu(x), 0.0, gtol=1e-28).x

    assert solve() == pytest.approx(1)
    centre[0] = 4.0
    with compilations() as compiled:
        found = solve()
    assert not compiled and found == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.usefixtures("either_route")
def test_a_new_rule_around_one_of_jax_s_own_functions_is_honoured():
    surrogate = jax.custom_jvp(jax.nn.relu)
    surrogate.defjvps(lambda t, out, x: 7 * t)
    assert jaxcgd.minimize(surrogate, 1.0, maxiter=0).jac == 7
    assert jaxcgd.minimize(jax.nn.relu, 1.0, maxiter=0).jac == 1


def test_python_numbers_keep_python_s_arithmetic(float32):
    assert jaxcgd.minimize(lambda w, k: (w - 10**k) ** 2, 0.0, -2).x == pytest.approx(0.01)
    assert jaxcgd.minimize(lambda x, n: (x - 1e10 / (n * n)) ** 2, 0.0, 100_000).x == 1
    assert jaxcgd.minimize(lambda x, t: (x - ((t + 1) - t)) ** 2, 0.0, 1e10).x == 1
    stamps = np.array([0, 3]) + 1_700_000_000_000
    assert jaxcgd.minimize(lambda x, t: (x - (t[1] / 1.0 - t[0])) ** 2, 0.0, stamps).x == 3


@pytest.mark.slow
def test_numbers_whose_values_are_needed():
    def branching(x, weight):
        return (x - (weight if isinstance(weight, jax.Array) or weight > 0 else 0)) ** 2

    assert jaxcgd.minimize(branching, 0.0, 2.0).x == pytest.approx(2)
    assert jaxcgd.minimize(branching, 0.0, jnp.float64(3)).x == pytest.approx(3)

    def later(x, count):
        return jnp.sum((x - (count if x.size == 1 else jnp.arange(9.0)[:count].sum())) ** 2)

    assert jaxcgd.minimize(later, np.zeros(1), 4).x == pytest.approx(4)
    for count in [4, np.int64(4)]:
        assert jaxcgd.minimize(later, np.zeros(2), count).x == pytest.approx(6)


@pytest.mark.slow
def test_arguments_become_jax_arrays_where_the_objective_needs_that():
    data = np.array([1.0, 2, 6])

    def indexed(x, data, k):
        return lax.fori_loop(0, 3, lambda i, total: total + (x - data[i] * 10**k) ** 2, 0.0)

    def in_place(x, data):
        data *= 2
        return jnp.sum((x - data) ** 2)

    assert jaxcgd.minimize(indexed, 0.0, (data, -1)).x == pytest.approx(0.3)
    assert jaxcgd.minimize(in_place, 0.0, data).x == pytest.approx(6) and data[0] == 1
    assert jaxcgd.minimize(lambda x, c: (x - c.astype(float)) ** 2, 0.0, 2).x == pytest.approx(2)
    found = jaxcgd.minimize(lambda x, y: jnp.sum((y - x) ** 2), 0.0, pd.Series(data))
    assert found.x == pytest.approx(3)


def test_a_foreign_array_is_named():
    with pytest.raises(TypeError, match=r"args\[1\] is a scipy csr_array.*BCOO"):
        jaxcgd.minimize(
            lambda x, b, a: jnp.sum((a @ x - b) ** 2),
            np.ones(2),
            (1.0, scipy.sparse.csr_array(np.eye(2))),
        )


@pytest.mark.slow
def test_python_numbers_in_aux():
    result = jaxcgd.minimize(lambda x: (x**2, {"penalty": 0.0, "n": 3}), 1.0, has_aux=True)
    assert result.success and result.aux == {"penalty": 0, "n": 3}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.slow
@pytest.mark.usefixtures("either_route")
def test_a_ref_is_read_afresh(wrap):
    ref = jax.new_ref(jnp.ones(()))
    fun = wrap(lambda x: (x - ref[...]) ** 2)
    assert jaxcgd.minimize(fun, 0.0).x == pytest.approx(1)
    ref[...] = 5.0
    assert jaxcgd.minimize(fun, 0.0).x == pytest.approx(5)


def test_writing_to_a_ref_is_refused():
    count = jax.new_ref(jnp.zeros(()))

    def fun(x):
        count[...] += 1
        return x**2

    with pytest.raises(TypeError, match=r"writes to a jax\.Ref"):
        jaxcgd.minimize(fun, 1.0)


WEIGHTS = jnp.array([1.0, 2, 3])
EXTRAS = {
    "plain": jnp.cosh,
    "a custom rule": lambda gap: jax.nn.relu(gap) ** 2.0,
    "a jitted helper with an array": jax.jit(lambda gap: jnp.sum((WEIGHTS * gap) ** 2)),
}


@pytest.mark.parametrize("extra", EXTRAS)
def test_new_data_numbers_and_lambdas_do_not_compile_again(extra):
    def busy(x, data, rate, count):
        decayed = lax.scan(lambda c, row: (0.5 * c + row, c), rate, data, reverse=True)[1].sum()
        chosen = lax.cond(data[0] > rate, lambda a: a[1], lambda a: a[2], data / count)
        gap = x - decayed - chosen
        return jnp.hypot(gap, 1) + EXTRAS[extra](gap) + 0.5**rate

    def solve(*args):
        return jaxcgd.minimize(lambda x: busy(x, *args), 0.0, method="cg", gtol=1e-9)

    with compilations() as compiled:
        solve(np.arange(3.0), 0.5, 2)
    assert compiled
    args = np.array([4.0, 1, 2]), 0.25, 7
    with compilations() as compiled:
        result = solve(*args)
    assert not compiled and result.success
    assert abs(jax.grad(busy)(result.x, *args)) <= 1e-9
    assert result.fun == pytest.approx(busy(result.x, *args))


@pytest.mark.parametrize(
    "inside",
    [
        lambda x, a: lax.scan(lambda c, _: (c + a, None), x, length=2)[0],
        lambda x, a: lax.cond(x > 0, lambda v: v + a, lambda v: v, x),
        lambda x, a: jax.checkpoint(lambda v: v + a)(x),
        lambda x, a: jax.jit(lambda v: v + a)(x),
        lambda x, a: jax.jit(lambda v: jnp.sum(v + np.full(3, a)))(x),
        lambda x, a: jax.jit(lambda v: jnp.copysign(v, 0.0 * (a - 1.5)))(x),
    ],
)
def test_a_new_number_in_an_inner_trace_is_never_stale(inside):
    def value(problem, x):
        return problem.objective.value(x)

    for a in 1.0, 2.0:
        problem = staging.stage(inside, np.ones(()), (a,)).to_solve
        assert cache.call(value, (), problem, np.ones(())) == inside(1.0, a)


@pytest.mark.slow
def test_a_call_traces_once_and_a_jitted_objective_not_at_all():
    traces = []

    def fun(x, data, weight):
        traces.append(1)
        return weight * jnp.sum((x - data) ** 2)

    for objective, expected in [(fun, 3), (jax.jit(fun), 1)]:
        traces.clear()
        for k in range(3):
            found = jaxcgd.minimize(objective, np.zeros(3), (np.full(3, k + 1.0), k + 2.0))
            np.testing.assert_allclose(found.x, k + 1)
        assert len(traces) == expected


@pytest.mark.slow
def test_a_static_argument_of_a_jitted_objective():
    fun = jax.jit(lambda x, n: (x - jnp.arange(n).sum()) ** 2, static_argnums=1)
    assert [jaxcgd.minimize(fun, 0.0, n).x for n in (3, 4)] == pytest.approx([3, 6])


class Holder:
    def __init__(self):
        self.data = np.ones(3)

    def loss(self, x):
        return jnp.sum(jax.nn.softplus(x - self.data) + jax.nn.relu(self.data - x) ** 2)


def with_rule(holder):
    @jax.custom_jvp
    def loss(x):
        return holder.loss(x)

    loss.defjvp(lambda x, t: jax.jvp(holder.loss, x, t))
    return loss


def with_host_call(holder):
    def loss(x):
        shape = jax.ShapeDtypeStruct((3,), x.dtype)
        return jnp.sum((x - jax.pure_callback(lambda: holder.data, shape)) ** 2)

    return loss


HOLDINGS = {
    "method": lambda h: {"fun": h.loss},
    "jitted": lambda h: {"fun": jax.jit(h.loss)},
    "around jitted": lambda h: {"fun": functools.partial(lambda f, x: f(x), jax.jit(h.loss))},
    "Partial": lambda h: {"fun": jax.tree_util.Partial(Holder.loss, h)},
    "args": lambda h: {"fun": lambda x, h: h.loss(x), "args": (h,)},
    "callback": lambda h: {"fun": Holder().loss, "callback": lambda r: h.data[0] > 5},
    "custom rule": lambda h: {"fun": with_rule(h)},
    "own gradient": lambda h: {"fun": h.loss, "value_and_grad": jax.value_and_grad(h.loss)},
    "host call": lambda h: {"fun": with_host_call(h)},
}


@pytest.mark.parametrize("kind", ["method", *slow(*(k for k in HOLDINGS if k != "method"))])
def test_the_cache_keeps_no_data_alive(kind, quick_collections):
    def solve():
        holder = Holder()
        assert jaxcgd.minimize(x0=np.zeros(3), **HOLDINGS[kind](holder)).success
        return weakref.ref(holder.data)

    data = solve()
    for _ in range(20):  # on a busy machine, the thread that ran the solve lets go a little later
        gc.collect()
        if data() is None:
            break
        time.sleep(0.05)
    assert data() is None


@pytest.mark.parametrize("kind", ["method", "Partial", "args"])
def test_no_tracer_leaks(kind, quick_collections):
    def solve(data):
        holder = Holder()
        holder.data = data
        return jaxcgd.minimize(x0=np.zeros(3), **HOLDINGS[kind](holder)).x

    with jax.checking_leaks():
        assert jax.eval_shape(solve, jnp.ones(3)).shape == (3,)


def test_a_parameter_s_own_equality_is_not_trusted():
    """NumPy holds that a float64 dtype equals None."""
    twenty = np.array([20], np.int8)

    def centre(kind):
        def fun(x):
            return (x - lax.dot(twenty, twenty, preferred_element_type=kind).astype(float)) ** 2

        return jaxcgd.minimize(fun, 0.0).x

    assert [centre(None), centre(np.float64)] == pytest.approx([-112, 400])


@pytest.mark.slow
def test_host_callbacks_that_cannot_be_compared():
    @dataclasses.dataclass
    class Source:
        data: np.ndarray
        __hash__ = object.__hash__

        def __call__(self):
            return self.data

    def solve(source):
        shape = jax.ShapeDtypeStruct((2,), np.float32)
        fun = lambda x: jnp.sum((x - jax.pure_callback(source, shape)) ** 2)  # noqa: E731
        return jaxcgd.minimize(fun, 0.0).x

    sources = [Source(np.full(2, k, np.float32)) for k in (1, 2)]
    assert [*map(solve, sources)] == pytest.approx([1, 2])


@pytest.mark.slow
def test_one_partial_with_custom_rules_does_not_make_another_compile_again():
    plain = functools.partial(lambda x, c: jnp.cosh(x - c), c=1.0)
    jaxcgd.minimize(plain, 0.0)
    jaxcgd.minimize(functools.partial(lambda x, c: jnp.logaddexp(x, c - x), c=1.0), 0.0)
    with compilations() as compiled:
        assert jaxcgd.minimize(plain, 0.0).x == pytest.approx(1)
    assert not compiled


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(jax.config, "jax_custom_jvp3"), reason="new in jax 0.12")
def test_the_coming_form_of_custom_rules_compiles_once_and_follows_its_rule():
    def solve(centre):
        pulled = jax.custom_jvp(lambda x: (x - 1) ** 2)
        pulled.defjvps(lambda t, _, x: 2 * (x - centre) * t)
        return jaxcgd.minimize(lambda x: pulled(x) + jax.nn.relu(x - 5) ** 2, 1.0, maxiter=0).jac

    jax.config.update("jax_custom_jvp3", True)
    try:
        assert solve(1.5) == -1
        with compilations() as compiled:
            assert solve(2.5) == -3
    finally:
        jax.config.update("jax_custom_jvp3", False)
    assert not compiled


def wells(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [(), jaxcgd.Constraint(lambda x: x[0], upper=9)])
def test_vmap_may_come_after_the_x64_context_has_ended(constraints, float32):
    @jax.jit
    def solve(centre):
        with jax.enable_x64(True):
            args = (centre.astype(float),)
            result = jaxcgd.minimize(wells, np.zeros(2), args, constraints=constraints)
            return result.x.astype("float32")

    np.testing.assert_allclose(jax.vmap(solve)(jnp.arange(3.0))[:, 0], [0, 1, 2], atol=1e-6)


@pytest.mark.slow
def test_a_jitted_objective_may_close_over_data_on_another_device(either_route, four_devices):
    centre = jax.device_put(jnp.ones(2), jax.devices()[0])
    fun = jax.jit(lambda x: wells(x, centre))
    result = jaxcgd.minimize(fun, jax.device_put(jnp.zeros(2), jax.devices()[1]))
    assert result.success and result.x.devices() == {jax.devices()[1]}
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    np.testing.assert_allclose(jaxcgd.covariance(fun, result).stderr, 1, rtol=1e-6)


@pytest.mark.slow
def test_a_backward_rule_alone_may_use_the_name_of_vmap_s_axis():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (g * (lax.axis_index("i") >= 0),))
    helper = jax.jit(same)

    def solve(centre):
        return jaxcgd.minimize(lambda x: wells(helper(x), centre), 0.0).x

    np.testing.assert_allclose(
        jax.vmap(solve, axis_name="i")(jnp.arange(3.0)), [0, 1, 2], atol=1e-6
    )
