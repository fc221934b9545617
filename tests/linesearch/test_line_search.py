import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import recorded
from scipy.interpolate import CubicHermiteSpline

import jaxcgd
from jaxcgd import LineSearch, Status
from jaxcgd._base.precision import Precision
from jaxcgd._descent.linesearch import bracket, interpolation, machine
from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.default import DEFAULT
from jaxcgd._descent.linesearch.paper import PAPER
from jaxcgd._descent.linesearch.records import Line
from jaxcgd._descent.linesearch.rules import Rules


def wiggly(a):
    beta, waves = 0.01, 39
    middle = (a - 1) ** 2 / (2 * beta) + beta / 2
    base = jnp.where(a <= 1 - beta, 1 - a, jnp.where(a >= 1 + beta, a - 1, middle))
    return base + 2 * (1 - beta) / (waves * jnp.pi) * jnp.sin(waves * jnp.pi * a / 2)


def yanai(b1, b2):
    def gamma(b):
        return np.hypot(1, b) - b

    return lambda a: gamma(b1) * jnp.hypot(1 - a, b2) + gamma(b2) * jnp.hypot(a, b1)


MORE_THUENTE = [
    lambda a: -a / (a**2 + 2),
    lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
    wiggly,
    yanai(0.001, 0.001),
    yanai(0.01, 0.001),
    yanai(0.001, 0.01),
]


def search_as_minimize_does(phi, first_step, constants):
    result = jaxcgd.minimize(
        phi, 0.0, method="cg", first_step=first_step, maxiter=1, gtol=0, linesearch=constants
    )
    return result.x


def search_alone(phi, first_step, constants):
    found = jaxcgd.line_search(phi, 0.0, 1.0, first_step=first_step, linesearch=constants)
    return jnp.where(found.success, found.step, jnp.nan)


@pytest.mark.parametrize("search", [search_alone, search_as_minimize_does])
def test_more_thuente_functions(search):
    def phi(a, which):
        return jax.lax.switch(which, MORE_THUENTE, a)

    @jax.jit
    def run(which, first_step, delta, sigma):
        step = search(lambda a: phi(a, which), first_step, LineSearch(delta=delta, sigma=sigma))
        both = jax.value_and_grad(phi)
        return both(0.0, which), (step, *both(step, which))

    for which in range(len(MORE_THUENTE)):
        for first_step in np.geomspace(1e-3, 1e3, 13):
            for constants in [(0.1, 0.9), (0.001, 0.1)]:
                origin, trial = run(which, first_step, *constants)
                assert trial[0] > 0
                assert reference.t1(origin, trial, *constants) or reference.t2(
                    origin, trial, *constants
                )


def bumpy(a, c):
    return -a + c[0] * a**2 + c[1] * (1 - jnp.cos(c[2] * a)) + c[3] * a**4


def bumpy_cases(count):
    random = np.random.default_rng(0)
    return zip(
        10 ** random.uniform([-2, -1, 0, -3], [0, 1, 1.3, 0], (count, 4)),
        10 ** random.uniform(-2, 2, count),
        strict=True,
    )


def test_agrees_with_the_sequential_reading_in_every_branch():
    spy, steps = recorded(bumpy)
    both = jax.jit(jax.value_and_grad(bumpy))
    used = set()
    for c, first in bumpy_cases(200):
        search = reference.Search(
            lambda a, c=c: tuple(map(float, both(a, c))), (0.0, -1.0), 0.49, 0.49
        )
        search.run(first)
        used |= search.used
        steps.clear()
        constants = LineSearch(delta=0.49, sigma=0.49)
        jaxcgd.line_search(
            spy, 0.0, 1.0, c, value=0.0, grad=-1.0, first_step=first, linesearch=constants
        )
        jax.effects_barrier()
        np.testing.assert_allclose(steps, list(search.known)[1:], rtol=1e-7)
    assert used == {"U0", "U3", "S2", "S3", "L2"}


@pytest.mark.parametrize("strategy", [PAPER, DEFAULT], ids=["paper", "default"])
def test_every_bracket_keeps_4_4_and_nests(strategy):
    precision = Precision.of(jnp.zeros(1), jnp.float64)
    rules = Rules.of(LineSearch(delta=0.49, sigma=0.49), None, precision, strategy)
    line = Line(jnp.zeros(()), -jnp.ones(()))
    both = jax.jit(jax.value_and_grad(bumpy))
    observe = jax.jit(lambda s, c: machine.observe(rules, line, s, *both(s.step, c)))
    brackets = 0
    for c, first in bumpy_cases(100):
        search, a, b = machine.start(rules, line, jnp.float64(first), jnp.zeros(())), 0, np.inf
        while not (search := observe(search, c)).done:
            low, high = float(search.bracket.low.step), float(search.bracket.high.step)
            assert a <= low < float(search.step) < high <= b
            a, b = low, high
            value, slope = both(a, c)
            assert value <= 0 and slope < 0
            if b < np.inf:
                value, slope = both(b, c)
                # (4.4), the interval of U3, or an end that lies many hills away
                assert slope >= 0 or value > 0 or slope * b < strategy.stray * value
                brackets += slope >= 0
        assert search.status == Status.CONVERGED
    assert brackets > 100


def test_theorem_4_2_double_secant_has_order_1_plus_root_2():
    """With the minimiser at 0, floating point can follow the width far down."""

    def trial(a):
        return Trial(jnp.float64(a), jnp.float64(-1), jnp.expm1(a))

    interval = bracket.Bracket(
        trial(-0.9), trial(1.0), jnp.int32(bracket.Place.L1), jnp.float64(np.inf)
    )
    rules = Rules.of(None, None, Precision.of((), jnp.float64), PAPER)
    constants = jnp.int32(1), jnp.float64(0)
    step, interval = bracket.propose(rules, interval, interval.high, interval.low, *constants)
    widths = []
    for _ in range(5):
        for _ in range(2):
            latest = trial(step)
            interval, replaced = bracket.update(interval, latest, jnp.float64(0))
            step, interval = bracket.propose(rules, interval, latest, replaced, *constants)
        widths.append(float(interval.high.step - interval.low.step))
    gains = np.diff(np.log(widths))
    assert widths[-1] < 1e-12
    assert gains[-1] / gains[-2] == pytest.approx(1 + np.sqrt(2), abs=0.1)


def test_cubic_is_the_minimiser_of_the_hermite_interpolant():
    random = np.random.default_rng(0)
    for _ in range(20):
        values, slopes = random.normal(size=2), random.uniform(0.1, 3, 2) * [-1, 1]
        spline = CubicHermiteSpline([1, 3], values, slopes)
        step = interpolation.cubic(
            *(Trial(*t) for t in zip([1.0, 3.0], values, slopes, strict=True))
        )
        assert 1 < step < 3
        assert spline(step, 1) == pytest.approx(0, abs=1e-12) and spline(step, 2) > 0


@pytest.mark.parametrize("search", [search_alone, search_as_minimize_does])
def test_equal_values_at_both_ends(search):
    knots = np.array([0, 0.0552, 0.1, 0.2])
    spline = CubicHermiteSpline(
        knots, [3.043, 0.524, -3.504, 3.117], [-832.4, 738.3, 674.9, -505.3]
    )

    def phi(a):
        piece = jnp.sum(a >= knots[1:3])
        return jnp.polyval(jnp.array(spline.c)[:, piece], a - jnp.array(knots)[piece])

    step = search(phi, 0.2, LineSearch())
    assert 0 < step < 0.2 and spline(step) < 2


def test_default_first_step_is_exact_on_a_quadratic():
    x, direction = {"w": jnp.array([1.0, 2.0])}, {"w": jnp.array([-1.0, -2.0]) / 8}
    found = jaxcgd.line_search(lambda p: jnp.sum(p["w"] ** 2), x, direction)
    assert found.step == pytest.approx(8) and found.nfev == 3
    np.testing.assert_allclose(found.jac["w"], 2 * found.x["w"])


def test_each_way_to_end_has_its_status():
    def run(x, direction, curvature, max_step):
        found = jaxcgd.line_search(lambda x: curvature * x**2 - x, x, direction, max_step=max_step)
        return found.status, found.success, found.x

    cases = np.array(
        [
            [0, -1, 1, np.inf],
            [0, 0, 1, np.inf],
            [0, np.nan, 1, np.inf],
            [0, 1, 0, 2],
            [0, 1, 0, np.inf],
        ]
    )
    status, success, x = jax.vmap(run)(*cases.T)
    refused = [Status.NOT_DESCENT, Status.NOT_DESCENT, Status.NONFINITE_START]
    assert status.tolist() == [*refused, Status.STEP_LIMIT, Status.UNBOUNDED]
    assert not success.any()
    assert x[:4].tolist() == [0, 0, 0, 2] and np.isfinite(x[4])
