"""Time series, fits of differential equations, and control."""

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels import datasets


def _gaussian(errors, variances):
    return 0.5 * jnp.sum(jnp.log(variances) + errors**2 / variances)


def arma():
    spots = datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()

    def loss(p):
        def step(error, innovation):
            error = innovation - p[3] * error
            return error, error

        innovations = spots[2:] - p[0] - p[1] * spots[1:-1] - p[2] * spots[:-2]
        errors = jax.lax.scan(step, 0.0, innovations)[1]
        return _gaussian(errors, jnp.exp(2 * p[4]) * jnp.ones_like(errors))

    return loss, jnp.array([0, 0, 0, 0, 3.0])


def local_level():
    flow = datasets.nile.load_pandas().data["volume"].to_numpy()

    def loss(p):
        def step(carry, observed):
            level, variance = carry
            error, total = observed - level, variance + jnp.exp(p[1])
            gain = variance / total
            return (level + gain * error, variance * (1 - gain) + jnp.exp(p[2])), (error, total)

        return _gaussian(*jax.lax.scan(step, (p[0], 0.0), flow)[1])

    return loss, jnp.array([1000.0, 8, 8])


def garch():
    growth = np.diff(np.log(datasets.macrodata.load_pandas().data["realinv"].to_numpy()))

    def loss(p):
        errors = growth - p[0]
        floor, shock, memory = jnp.exp(p[1]), jax.nn.sigmoid(p[2]), jax.nn.sigmoid(p[3])

        def step(variance, error):
            return floor + shock * error**2 + memory * variance, variance

        return _gaussian(errors, jax.lax.scan(step, growth.var(), errors)[1])

    return loss, jnp.array([0, -8.0, -2, 1])


def _path(rate, start, dt, inputs):
    """The classical Runge-Kutta method, with a step for each input."""

    def step(y, u):
        a = rate(y, u)
        b = rate(y + dt / 2 * a, u)
        c = rate(y + dt / 2 * b, u)
        y += dt / 6 * (a + 2 * b + 2 * c + rate(y + dt * c, u))
        return y, y

    return jax.lax.scan(step, start, inputs)[1]


def predator_prey():
    def counts(p):
        def rate(y, _):
            return y * jnp.array([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

        return _path(rate, p[4:], 0.2, np.zeros(100))[4::5]

    truth = jnp.array([0.55, 0.028, 0.8, 0.024, 34, 6])
    seen = counts(truth) * np.random.default_rng(0).lognormal(0, 0.1, (20, 2))
    start = jnp.array([0.5, 0.025, 0.9, 0.025, 30, 5])
    return lambda p: jnp.sum(jnp.log(counts(p) / seen) ** 2), start


def competition():
    random = np.random.default_rng(0)
    starts = random.uniform(5, 60, (4, 5))

    def counts(p):
        return _path(lambda y, _: y * (p["growth"] - y @ p["harm"]), starts, 0.2, np.zeros(50))

    harm = 0.01 * np.eye(5) + random.uniform(0, 0.005, (5, 5))
    seen = counts({"growth": random.uniform(0.5, 1.2, 5), "harm": harm})
    seen += random.normal(0, 0.5, seen.shape)
    start = {"growth": jnp.full(5, 0.8), "harm": 0.02 * jnp.eye(5)}
    return lambda p: jnp.mean((counts(p) - seen) ** 2), start


def pendulum():
    def loss(torques):
        def rate(y, torque):
            return jnp.array([y[1], torque - 9.81 * jnp.sin(y[0]) - 0.1 * y[1]])

        end = _path(rate, jnp.zeros(2), 0.04, torques)[-1]
        return 0.04 * torques @ torques + 100 * (end[0] - np.pi) ** 2 + 10 * end[1] ** 2

    return loss, jnp.zeros(100)


def car():
    def loss(controls):
        def rate(y, u):
            return jnp.array([y[3] * jnp.cos(y[2]), y[3] * jnp.sin(y[2]), y[3] * u[0] / 2.7, u[1]])

        path = _path(rate, jnp.array([0, 0, 0, 5.0]), 0.1, controls)
        clearance = jnp.sum((path[:, :2] - np.array([20, 1])) ** 2, axis=1)
        arrival = jnp.sum((path[-1] - np.array([45, 4, 0, 5])) ** 2)
        effort = 0.1 * jnp.sum(controls**2 * np.array([10, 1]))
        return effort + 10 * arrival + jnp.sum(5 * jnp.exp(-clearance / 8))

    return loss, jnp.zeros((80, 2))
