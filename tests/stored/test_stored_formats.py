"""States that a release wrote must open in every later one.

Never rewrite a stored file here. For a new format, add files beside them.
"""

import pickle
import pickletools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from problems import rosenbrock, rosenbrock_start, slow
from stored import write_constrained_5, write_with_0_2, write_with_0_3, write_with_0_4
from stored import write_format_2 as new
from stored import write_format_3 as constrained
from stored import write_format_4 as with_start
from stored import write_optimisers_2 as optimisers
from stored import write_with_0_1 as old

import jaxcgd

STORED = Path(__file__).parent
OPTIMISERS = {
    "cg_descent": jaxcgd.cg_descent(),
    "halves": optax.chain(
        jaxcgd.scale_by_conjugate_gradient(),
        optax.scale(-1),
        jaxcgd.scale_by_hager_zhang_linesearch(),
    ),
}


def advance(kind, state, steps):
    """The state after more steps, from the start if `state` is None, and its point."""
    if kind not in OPTIMISERS:
        start = rosenbrock_start(4) if state is None else state
        result = jaxcgd.minimize(rosenbrock, start, method=kind, maxiter=steps, history=8)
        return result.state, result.x
    optimiser = OPTIMISERS[kind]

    def step(_, carry):
        x, inner = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=inner)
        updates, inner = optimiser.update(
            grad, inner, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return optax.apply_updates(x, updates), inner

    state = jax.lax.fori_loop(
        0, steps, step, state or (rosenbrock_start(4), optimiser.init(rosenbrock_start(4)))
    )
    return state, state[0]


def by_path(state):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


KINDS = ["cg", "lbfgs", "bfgs", *OPTIMISERS]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_format_1_opens_whole_and_goes_on(kind):
    stored = dict(np.load(STORED / f"{kind}-1.npz"))
    template = jax.eval_shape(lambda: advance(kind, None, 0)[0])
    layout = {path: (leaf.shape, leaf.dtype) for path, leaf in by_path(template).items()}
    assert layout == {path: (leaf.shape, leaf.dtype) for path, leaf in stored.items()}
    state = jax.tree.unflatten(
        jax.tree.structure(template), [jnp.asarray(stored[path]) for path in layout]
    )
    np.testing.assert_allclose(advance(kind, state, 300)[1], 1, atol=1e-5)


class DataOnly(pickle.Unpickler):
    """Two of the files also hold functions and a Solver, which are code and no stored format."""

    def find_class(self, module, name):
        is_code = name in ("Solver", "Options") or (module.startswith("jaxcgd") and name.islower())
        return Ignored if is_code else super().find_class(module, name)


class Ignored:
    def __new__(cls, *_):
        return super().__new__(cls)


def data_of(name):
    with (STORED / name).open("rb") as file:
        return DataOnly(file).load()


@pytest.fixture(scope="module")
def pickled():
    return data_of("pickles-1.pkl")


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(lambda u, v: np.testing.assert_array_equal(u, v, strict=True), a, b)


def assert_solved(params):
    np.testing.assert_allclose(np.append(params["a"], params["b"]), 1, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", old.SOLVES)
def test_a_pickled_result_opens_and_goes_on(name, pickled):
    result = pickled["results"][name]
    assert isinstance(result, jaxcgd.Result) and isinstance(result.history, jaxcgd.History)
    assert result.message.startswith("Out of iterations") and result.history.nit[5] == 5
    options = {"has_aux": True, "history": 8, **old.SOLVES[name][0]}
    resumed = jaxcgd.minimize(old.objective, result.state, **options)
    assert resumed.success and (resumed.history.fun[:6] == result.history.fun[:6]).all()
    assert_solved(resumed.x)


@pytest.mark.parametrize("name", old.optimisers())
@pytest.mark.slow
def test_a_pickled_optax_state_opens_and_goes_on(name, pickled):
    assert_solved(old.train(old.optimisers()[name], pickled["trees"][name], 300)["params"])


def test_other_pickles_open(pickled):
    assert isinstance(pickled["line_search"], jaxcgd.LineSearchResult)
    assert pickled["values"] == [
        jaxcgd.CG(),
        jaxcgd.CG2005(),
        jaxcgd.LBFGS(),
        jaxcgd.Status.STOPPED,
    ]


def test_the_pickles_and_the_exported_program_of_0_2_open():
    pickled = data_of("pickles-2.pkl")
    for name in "Result", "State", "History", "LineSearchResult", "Status", "LBFGS":
        assert pickled["names"][name] is getattr(jaxcgd, name)
    exported = jax.export.deserialize(bytearray((STORED / "exported-2.bin").read_bytes()))
    wanted = jax.tree.structure(pickled["records"])
    today = jax.eval_shape(write_with_0_2.records, jnp.zeros(2))
    assert list(map(type, pickled["records"])) == list(map(type, today))
    on_cpu = jax.device_put(np.zeros(2), jax.devices("cpu")[0])  # which it was exported for
    for records in pickled["records"], exported.call(on_cpu):
        assert jax.tree.structure(records) == wanted and records[0].success
        np.testing.assert_allclose(records[0].x, 1, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", write_with_0_3.SIZES)
def test_the_states_of_0_3_go_on_from_before_and_after_a_check(n):
    solver = jaxcgd.Solver(write_with_0_3.wells)
    for state in pickle.loads((STORED / "pickles-3.pkl").read_bytes())[n]:
        resumed = jaxcgd.minimize(write_with_0_3.wells, state)
        while not state.done:
            state = solver.step(state)
        for end in resumed, state:
            assert end.success
            np.testing.assert_allclose(end.x**2, np.linspace(1, 2, n), rtol=1e-5)


@pytest.mark.slow
def test_the_pickles_of_0_4_open_and_go_on():
    pickled = pickle.loads((STORED / "pickles-0.4.pkl").read_bytes())
    assert isinstance(pickled["errors"], jaxcgd.Covariance) and pickled["line search"].success
    fresh = jaxcgd.cg_descent(method="auto").init(jnp.ones(3))
    assert_same(pickled["optax"], jax.device_get(fresh))
    for n in write_with_0_4.SIZES:
        end = jaxcgd.minimize(write_with_0_4.wells, pickled[str(n)].state)
        assert end.success
        np.testing.assert_allclose(end.x**2, np.linspace(1, 2, n), rtol=1e-5)


@pytest.mark.slow
def test_a_new_pickle_names_no_module_that_may_move():
    result = jaxcgd.minimize(rosenbrock, rosenbrock_start(), history=2)
    names = {arg for _, arg, _ in pickletools.genops(pickle.dumps(result)) if isinstance(arg, str)}
    assert {name for name in names if "jaxcgd" in name} == {"jaxcgd", "jaxcgd._stored"}


@pytest.mark.slow
def test_orbax_and_leaves_hold_what_the_pickles_hold(pickled):
    trees = pickled["trees"]
    with ocp.StandardCheckpointer() as checkpointer:
        assert_same(
            checkpointer.restore(STORED / "orbax-1", jax.tree.map(np.zeros_like, trees)), trees
        )
    for name in ["cg2005", "lbfgs"]:
        options, n = old.SOLVES[name]
        solver = jaxcgd.Solver(old.objective, has_aux=True, history=8, **options)
        structure = jax.tree.structure(jax.eval_shape(solver.init, old.start(n)))
        leaves = np.load(STORED / f"{name}-leaves-1.npz").values()
        assert_same(jax.tree.unflatten(structure, leaves), trees[name])


@pytest.mark.parametrize("name", old.SOLVES)
@pytest.mark.slow
def test_restore_needs_no_method_and_no_history(name, pickled):
    options, n = old.SOLVES[name]
    solver = jaxcgd.Solver(old.objective, has_aux=True, **options)
    with ocp.StandardCheckpointer() as checkpointer:
        untyped = checkpointer.restore(STORED / "orbax-1")[name]
    for saved in [list(np.load(STORED / f"{name}-leaves-1.npz").values()), untyped]:
        state = solver.restore(saved, old.start(n))
        assert_same(jax.device_get(state), pickled["trees"][name])
    assert solver.step(solver.init(state)).nit == 6


@pytest.mark.parametrize("name", new.PROBLEMS)
@pytest.mark.slow
def test_format_2_opens_whole_and_goes_on(name):
    fun, x0 = new.PROBLEMS[name]
    stored = np.load(STORED / f"auto-{name}-2.npz")
    state = jaxcgd.Solver(fun).restore(stored, x0)
    assert [(k, a.dtype) for k, a in by_path(state).items()] == [
        (k, stored[k].dtype) for k in stored
    ]
    result = jaxcgd.minimize(fun, state)
    assert result.success and result.method == name and state.internal.format == 2
    np.testing.assert_allclose(result.x / new.UNITS, 1, atol=1e-5)


@pytest.mark.parametrize("kind", ["lbfgs", *slow("dense", "400-pairs", "bounded-cg")])
def test_the_states_of_cg_descent_s_other_methods_open_whole_and_go_on(kind):
    stored = dict(np.load(STORED / f"cg_descent-{kind}-2.npz"))
    template = jax.eval_shape(lambda: optimisers.start(kind))
    layout = [(path, leaf.shape, leaf.dtype) for path, leaf in by_path(template).items()]
    assert layout == [(path, leaf.shape, leaf.dtype) for path, leaf in stored.items()]
    carry = jax.tree.unflatten(jax.tree.structure(template), stored.values())
    if kind == "dense":
        assert_same(pickle.loads((STORED / "cg_descent-dense-2.pkl").read_bytes()), carry)
    x, state = optimisers.train(kind, carry, 20)
    assert state.count == 22
    np.testing.assert_allclose(x, 1, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "pairs"), [("long-memory", 50), ("longest-memory", 200)])
def test_a_state_of_cg_descent_goes_on_with_the_pairs_that_it_was_stored_with(kind, pairs):
    stored = dict(np.load(STORED / f"cg_descent-{kind}-2.npz"))
    template = jax.eval_shape(lambda: optimisers.start(kind))
    assert list(by_path(template)) == list(stored)
    carry = jax.tree.unflatten(jax.tree.structure(template), stored.values())
    x, state = optimisers.train(kind, carry, 20)
    assert state.count == 22 and state.internal.course.memory.weights.size == pairs
    np.testing.assert_allclose(x, 1, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), constrained.SIZES.items())
def test_format_3_opens_whole_and_goes_on(name, n, tmp_path):
    stored = dict(np.load(STORED / f"constrained-{name}-3.npz"))
    method = "bfgs" if name == "bfgs" else "auto"  # as the changelog says for few unknowns
    template = jax.eval_shape(lambda: constrained.on_sphere(None, n, method=method).state)
    layout = [(path, leaf.shape, leaf.dtype) for path, leaf in by_path(template).items()]
    assert layout == [(path, leaf.shape, leaf.dtype) for path, leaf in stored.items()]
    state = jax.tree.unflatten(jax.tree.structure(template), stored.values())
    assert_same(pickle.loads((STORED / "constrained-3.pkl").read_bytes())[name].state, state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        assert_same(checkpointer.restore(tmp_path / "state", state), state)
    exported = jax.export.export(jax.jit(jaxcgd.Result))(state).serialize()
    assert_same(jax.export.deserialize(exported).call(state).state, state)

    result = constrained.on_sphere(state, n)
    assert result.success and result.nit >= state.nit == 3 and state.internal.format == 3
    np.testing.assert_allclose(result.x["x"], 0.5, atol=1e-6)
    np.testing.assert_allclose(result.multipliers[0]["square"], -1, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "release", "name", "method"),
    [(4, "0.5", "auto-small", "bfgs"), (5, "0.6", "newton", "newton")],
)
def test_the_formats_with_a_start_and_a_fit_open_whole_and_go_on(
    number, release, name, method, tmp_path
):
    pickled = pickle.loads((STORED / f"pickles-{release}.pkl").read_bytes())
    stored, solver = np.load(STORED / f"{name}-{number}.npz"), jaxcgd.Solver(with_start.misfit)
    state = jax.device_get(solver.restore(stored, with_start.START))
    assert list(by_path(state)) == list(stored) and state.internal.format == number
    assert_same(pickled["result"].state, state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", jax.device_put(state))
        untyped = checkpointer.restore(tmp_path / "state")
    assert_same(jax.device_get(solver.restore(untyped, with_start.START)), state)

    result = jaxcgd.minimize(with_start.misfit, state)
    assert result.method == method and "Converged" in str(pickled["fit"])
    assert number == 5 or result.state.internal.start == with_start.START
    for end in result, pickled["fit"]:
        assert end.success and end.x == pytest.approx({"height": 2, "rate": 1})


def test_restore_refuses_what_does_not_fit(pickled):
    leaves = jax.tree.leaves(pickled["trees"]["auto-small"])
    for options, saved, n in [({}, leaves[1:], 4), ({}, leaves, 5), ({"method": "cg"}, leaves, 4)]:
        with pytest.raises(ValueError, match="not a stored state of this problem"):
            jaxcgd.Solver(old.objective, has_aux=True, **options).restore(saved, old.start(n))


def test_a_constrained_state_of_newtons_method_goes_on():
    with (STORED / "constrained-5.pkl").open("rb") as file:
        result, leaves = pickle.load(file)
    options = {"constraints": write_constrained_5.DISC}
    layout = jax.tree.structure(jaxcgd.minimize(jnp.sum, result.x, maxiter=0, **options).state)
    assert result.status == jaxcgd.Status.MAX_ITERATIONS and result.nit == 4
    for state in result.state, jax.tree.unflatten(layout, leaves):
        end = jaxcgd.minimize(jnp.sum, state, **options)
        assert end.success and end.method == "newton" and end.nit > 4
        np.testing.assert_allclose([*end.x, end.multipliers], [-1, -1, -0.5], atol=1e-8)
