"""The staged objective has the value and the gradient that `jax.value_and_grad` gives.

Both are traced, and their jaxprs evaluated. No solve is compiled for the sweep.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.scipy import linalg, special, stats
from problems import slow

import jaxcgd
from jaxcgd._tracing import staging

COUNTS = np.array([[1.0, 2, 3], [10, 11, 12], [20, 25, 30]])


@pytest.mark.parametrize("counts", [COUNTS, np.vstack([COUNTS.T, COUNTS.mean(1)]).T])
def test_a_poisson_likelihood_under_vmap(counts, float32):
    def fun(x):
        return -jnp.sum(jax.vmap(stats.poisson.logpmf)(counts, jnp.exp(x)))

    result = jaxcgd.minimize(fun, np.ones(3))
    assert result.success
    np.testing.assert_allclose(np.exp(result.x), [2, 11, 25], rtol=1e-4)


@jax.custom_jvp
@functools.wraps(jax.nn.relu)
def named_relu(x):
    return jnp.sin(x)


named_relu.defjvps(lambda t, out, x: 3 * t)
straight_through = jax.custom_jvp(jax.jit(jax.nn.relu))
straight_through.defjvps(lambda t, out, x: t)


@jax.custom_vjp
def clipped(x):
    return x**2


clipped.defvjp(lambda x: (clipped(x), x), lambda x, g: (jnp.clip(2 * x * g, -0.5, 0.5),))

KEY = jax.random.key(0)
MATRIX = np.array([[2, 0, 0.5], [0, 3, 0], [0.5, 0, 1]])


def halvings(v):
    return lax.while_loop(lambda c: c[0] > 0.1, lambda c: (c[0] / 2, c[1] + 1), (v, 0.0))[1]


def definite(v):
    return MATRIX + jnp.outer(v, v)


def distributions():
    """Each takes a vector in (0, 1) as a parameter."""
    shapes = {"beta": 2, "chi2": 1, "gamma": 1, "gennorm": 1, "pareto": 1, "t": 1}
    plain = "cauchy expon gumbel_l gumbel_r laplace norm"
    for name, count in (dict.fromkeys(plain.split(), 0) | shapes).items():
        for kind in "logpdf", "pdf", "logcdf":
            if function := getattr(getattr(stats, name), kind, None):
                at = 1.5 if name == "pareto" else 0.1
                yield f"{name}.{kind}", lambda v, f=function, k=count, a=at: f(v + a, *[2.5] * k)
    counts = np.array([0.0, 1, 3])
    yield from {
        "logistic": stats.logistic.logpdf,
        "bernoulli": lambda v: stats.bernoulli.logpmf(counts % 2, v),
        "binom": lambda v: stats.binom.logpmf(counts, 5, v),
        "nbinom": lambda v: stats.nbinom.logpmf(counts, 5, v),
        "betabinom": lambda v: stats.betabinom.logpmf(counts, 5, v, 2),
        "geom": lambda v: stats.geom.logpmf(counts + 1, v),
        "poisson": lambda v: stats.poisson.logpmf(counts, v),
        "multinomial": lambda v: stats.multinomial.logpmf(counts.astype(int), 4, v / v.sum()),
        "dirichlet": lambda v: stats.dirichlet.logpdf(np.array([0.2, 0.3, 0.5]), v),
        "multivariate_normal": lambda v: stats.multivariate_normal.logpdf(v, 0 * v, definite(v)),
        "truncnorm": lambda v: stats.truncnorm.logpdf(v, -1, 2),
        "vonmises": lambda v: stats.vonmises.logpdf(v, v + 1),
        "wrapcauchy": lambda v: stats.wrapcauchy.logpdf(v, 0.5),
    }.items()


def named(module, names, *others):
    return {n: lambda v, n=n: getattr(module, n)(v, *others) for n in names.split()}


def of_matrix(module, names):
    return {n: lambda v, n=n: getattr(module, n)(definite(v)) for n in names.split()}


FAMILIES = {
    "stats": dict(distributions()),
    "special": named(
        special,
        "digamma entr erf erfc erfinv exp1 expi expit fresnel gamma gammaln i0 i0e i1 i1e log_ndtr "
        "logit logsumexp ndtr ndtri sici spence",
    )
    | named(special, "beta betaln gammainc gammaincc kl_div poch rel_entr xlog1py xlogy", 1.5)
    | {
        "betainc": lambda v: special.betainc(2.0, 3.0, v),
        "expn": lambda v: special.expn(2, v),
        "hyp1f1": lambda v: special.hyp1f1(1.5, 2.5, v),
        "multigammaln": lambda v: special.multigammaln(v + 2, 2),
        "polygamma": lambda v: special.polygamma(1, v),
        "zeta": lambda v: special.zeta(2.0, v),
    },
    "nn": named(
        jax.nn,
        "celu elu gelu hard_sigmoid hard_silu hard_tanh leaky_relu log1mexp log_sigmoid "
        "log_softmax mish relu relu6 selu sigmoid silu soft_sign softmax softplus sparse_plus "
        "sparse_sigmoid squareplus standardize tanh",
    ),
    "linear algebra": of_matrix(jnp.linalg, "cholesky det eigh eigvalsh inv norm pinv qr slogdet")
    | of_matrix(linalg, "expm lu")
    | {
        "svd": lambda v: jnp.linalg.svd(definite(v), compute_uv=False),
        "solve": lambda v: jnp.linalg.solve(definite(v), v),
        "lstsq": lambda v: jnp.linalg.lstsq(definite(v), v)[0],
        "cho_solve": lambda v: linalg.cho_solve(linalg.cho_factor(definite(v)), v),
        "cg": lambda v: jax.scipy.sparse.linalg.cg(definite(v), v)[0],
        "fft": lambda v: jnp.abs(jnp.fft.fft(v)),
    },
    "the rest": {
        "while": lambda v: v * jax.vmap(halvings)(lax.stop_gradient(v)),
        "fori": lambda v: lax.fori_loop(0, 3, lambda k, c: jnp.sin(c * k + v), v),
        "cond": lambda v: lax.cond(v[0] > 0.4, jnp.sin, lambda a: 2.5 * a, v),
        "switch": lambda v: lax.switch((3 * v[1]).astype(int), [jnp.sin, jnp.cos, jnp.exp], v),
        "scan": lambda v: lax.scan(lambda c, a: (c * a + 0.5, c), 1.0, v, reverse=True)[1],
        "sort": lambda v: jnp.cumsum(jnp.sort(v)),
        "a rule with relu's name": named_relu,
        "straight through": lambda v: straight_through(v - 0.5),
        "custom_vjp": clipped,
        "normal": lambda v: v * jax.random.normal(KEY, (3,)),
        "random.gamma": lambda v: jax.random.gamma(KEY, v + 1),
        "random.poisson": lambda v: v * jax.random.poisson(KEY, lax.stop_gradient(30 * v)),
        "sparse": lambda v: sparse.BCOO.fromdense(MATRIX, nse=5) @ v,
    },
}

# Each form, and the rows of X that it takes.
FORMS = {
    "plain": (lambda f: lambda x: f(x[0]), [0]),
    "checkpoint of jit of vmap": (lambda f: jax.checkpoint(jax.jit(jax.vmap(f))), [0, 1, 2]),
    "vmap over columns": (lambda f: lambda x: jax.vmap(f, 1)(x.T), [0, 1, 2]),
    "scan": (lambda f: lambda x: lax.scan(lambda _, v: (None, f(v)), None, x)[1], [0, 1, 2]),
}
X = np.random.default_rng(0).uniform(0.1, 0.8, (3, 3))


def total(output, skipped=0):
    """Each element has its own weight, so that none can change places unseen."""
    return sum(
        jnp.sum(jnp.cos(1.0 + skipped * a.size + np.arange(a.size)) * a.ravel())
        for a in jax.tree.leaves(output)
    )


@functools.cache
def by_jax(family):
    """Of one row, after so many others. One program serves every form."""

    def fun(v, skipped):
        values = {name: total(f(v[name]), skipped) for name, f in FAMILIES[family].items()}
        return sum(values.values()), values

    return jax.jit(jax.value_and_grad(fun, has_aux=True))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_value_and_gradient_are_jax_s(family, form):
    """One program holds the family, with a copy of x for each function."""
    functions, (in_form, rows) = FAMILIES[family], FORMS[form]

    def fun(x):
        values = {name: total(in_form(f)(x[name])) for name, f in functions.items()}
        return sum(values.values()), values

    x = dict.fromkeys(functions, X)
    problem = staging.stage(fun, x, (), has_aux=True).to_solve
    _, jac, values = jax.jit(lambda p, x: p.objective.evaluate(x))(problem, x)
    by_row = [by_jax(family)(dict.fromkeys(functions, X[row]), k) for k, row in enumerate(rows)]
    for name in functions:
        expected, gradient = sum(float(row[0][1][name]) for row in by_row), np.zeros_like(X)
        gradient[rows] = [row[1][name] for row in by_row]
        assert np.isfinite(gradient).all() and gradient.any(), name
        np.testing.assert_allclose(values[name], expected, rtol=1e-9, err_msg=name)
        np.testing.assert_allclose(jac[name], gradient, 1e-9, 1e-12, err_msg=name)


@pytest.mark.parametrize(
    "function", [named_relu, straight_through, *slow(special.exp1, lambda v: special.fresnel(v)[0])]
)
def test_a_solve_sees_the_caller_s_function_and_rule(function, float32):
    def fun(x):
        return jnp.sum(function(x**2) + function(x + 1))

    x = jnp.array([-0.5, 0.7])
    result = jaxcgd.minimize(fun, x, maxiter=0, gtol=0, method="cg")
    value, gradient = jax.value_and_grad(fun)(x)
    np.testing.assert_allclose([result.fun, *result.jac], [value, *gradient], rtol=1e-5)


def test_a_rule_may_close_over_a_member_s_data():
    def solve(centre):
        fun = jax.custom_jvp(lambda x: (x - centre) ** 2)
        fun.defjvps(lambda t, out, x: 2 * (x - centre) * t)
        return jaxcgd.minimize(fun, 0.0, method="cg", gtol=1e-9).x

    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(np.array([2.0, 3])), [2, 3])
