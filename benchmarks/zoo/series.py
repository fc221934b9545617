"""Series of models with the same unknowns, as someone tries them while exploring data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.zoo.work import Work

_CURVES: dict[str, Callable[..., jax.Array]] = {
    "a decay": lambda a, b, c, t: a * jnp.exp(-b * t) + c,
    "the same, longer": lambda a, b, c, t: a * jnp.exp(-b * t) + c,
    "a saturation": lambda a, b, c, t: a * t / (b + t) + c,
    "a peak": lambda a, b, c, t: a * jnp.exp(-(((t - b) / c) ** 2)),
}
_LOSSES: dict[str, Callable[..., jax.Array]] = {
    "logistic": lambda z, y: jax.nn.softplus(-jnp.sign(y) * z),
    "the same, longer": lambda z, y: jax.nn.softplus(-jnp.sign(y) * z),
    "robust": lambda z, y: jnp.sqrt(1 + (z - y) ** 2),
    "Poisson": lambda z, y: jnp.exp(z) - jnp.floor(jnp.exp(y / 2)) * z,
}
_PENALTIES: dict[str, Callable[..., jax.Array]] = {
    "quadratic": lambda rough: 5 * rough,
    "total variation": lambda rough: 0.3 * jnp.sqrt(rough + 1e-3),
    "logarithmic": lambda rough: jnp.log1p(rough),
    "quartic": lambda rough: rough + rough**2,
}


def _curves(x0: Any, bounds: Any) -> dict[str, Work]:
    random, series = np.random.default_rng(0), {}
    for k, (name, curve) in enumerate(_CURVES.items()):

        def misfit(p: Any, data: Any, curve: Any = curve) -> jax.Array:
            parts = p.values() if isinstance(p, dict) else p
            return jnp.sum((curve(*parts, data[0]) - data[1]) ** 2)

        times = np.linspace(0, 4, 40 + 15 * k)
        seen = np.asarray(curve(2, 1.5, 0.5, times)) + 0.02 * random.normal(size=times.size)
        series[name] = Work(misfit, x0, (times, seen), bounds)
    return series


def _regressions() -> dict[str, Work]:
    random, series = np.random.default_rng(0), {}
    for k, (name, loss) in enumerate(_LOSSES.items()):

        def risk(w: jax.Array, data: Any, loss: Any = loss) -> jax.Array:
            return jnp.mean(loss(data[0] @ w, data[1])) + 1e-3 * w @ w

        spreads = np.geomspace(0.1, 10, 60)
        features = random.normal(size=(1000 + 300 * k, 60))
        seen = features @ random.normal(size=60) / 8 + random.normal(size=len(features))
        series[name] = Work(risk, np.zeros(60), (features * spreads, seen))
    return series


def _images() -> dict[str, Work]:
    noisy = np.random.default_rng(0).normal(size=(100, 100)) / 5 + (np.arange(100) > 50)

    def work(penalty: Any) -> Work:
        def energy(u: jax.Array, seen: jax.Array) -> jax.Array:
            rough = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
            return jnp.sum((u - seen) ** 2) + jnp.sum(penalty(rough))

        return Work(energy, np.zeros((100, 100)), noisy)

    return {name: work(penalty) for name, penalty in _PENALTIES.items()}


SERIES: dict[str, Callable[[], dict[str, Work]]] = {
    "3": lambda: _curves(np.ones(3), None),
    "3, named and bounded": lambda: _curves(dict.fromkeys("abc", np.ones(())), (0.01, 10)),
    "60": _regressions,
    "10,000": _images,
}
