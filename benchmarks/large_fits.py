"""Fits with many unknowns or many points, each in a new process."""

import functools
import json
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd
from benchmarks.common import Run, in_new_process, table
from benchmarks.store import Row

Fit = tuple[Callable[[jax.Array], jax.Array], np.ndarray, np.ndarray]  # residuals, start, truth


def _noisy(model: Callable[[jax.Array], jax.Array], start: np.ndarray, truth: np.ndarray) -> Fit:
    clean = np.asarray(model(truth))
    seen = clean + 0.01 * np.random.default_rng(1).normal(size=clean.shape)
    return lambda p: (model(p) - seen).ravel(), start, truth


def _global() -> Fit:
    """299 traces, each with its own heights for two shared rates."""
    times = np.linspace(0, 5, 40)
    truth = np.append([3, 0.5], np.random.default_rng(0).uniform(1, 3, 598))
    start = np.append([5, 1], np.ones(598))
    return _noisy(lambda p: p[2:].reshape(-1, 2) @ jnp.exp(-p[:2, None] * times), start, truth)


def _poses() -> Fit:
    """500 poses on ten laps. Each sees the one before, and that of the lap before."""
    count, lap = 501, 50
    angles = 2 * np.pi * np.arange(1, count) / lap
    radii = 8 + np.arange(1, count) / lap
    truth = np.stack([radii * np.sin(angles), 8 - radii * np.cos(angles), angles], 1).ravel()
    ends = np.r_[1:count, lap:count]
    begins = np.r_[: count - 1, : count - lap]

    def relative(p: jax.Array) -> jax.Array:
        poses = jnp.pad(p, (3, 0)).reshape(-1, 3)
        (x, y, turn), angle = (poses[ends] - poses[begins]).T, poses[begins, 2]
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.stack([cos * x + sin * y, cos * y - sin * x, turn])

    drift = np.cumsum(0.02 * np.random.default_rng(0).normal(size=(count - 1, 3)), 0)
    return _noisy(relative, truth + drift.ravel(), truth)


def _spectrum() -> Fit:
    """Three peaks on a level."""
    times, truth = np.linspace(0, 10, 10**6), np.array([3, 2, 0.4, 5, 5, 0.6, 2, 8, 0.3, 0.5])

    def peaks(p: jax.Array) -> jax.Array:
        return p[9] + sum(
            p[k] * jnp.exp(-(((times - p[k + 1]) / p[k + 2]) ** 2)) for k in (0, 3, 6)
        )

    return _noisy(peaks, np.array([1, 2.2, 1, 1, 4.8, 1, 1, 7.8, 1, 0]), truth)


FITS = {
    "a global fit, 600 unknowns": _global,
    "a pose graph, 1,500 unknowns": _poses,
    "a million points, 10 unknowns": _spectrum,
}


def timed(name: str, solver: str) -> Row:
    """With compiling, and with the errors."""
    jax.config.update("jax_enable_x64", True)
    residuals, start, truth = FITS[name]()
    began = time.perf_counter()
    if solver == "least_squares":
        end = jaxcgd.least_squares(residuals, start)
        errors = np.asarray(end.stderr)
    else:
        end = jaxcgd.minimize(lambda p: jnp.sum(residuals(p) ** 2), start)
        errors = np.asarray(jaxcgd.covariance(residuals, end, residuals=True).stderr)
    return {
        "seconds": time.perf_counter() - began,
        "success": bool(end.success),
        "sum of squares, over the truth's": f"{end.fun / jnp.sum(residuals(truth) ** 2):.6f}",
        "largest standard error": f"{errors.max():.5g}",
    }


def large_fits(run: Run) -> str:
    """``least_squares`` beside ``minimize`` and ``covariance``, on large fits in float64."""

    def rows(name: str) -> list[Row]:
        solvers = "least_squares", "minimize"
        return [{"solver": s, **in_new_process(__name__, name, s)} for s in solvers]

    names = list(FITS)[: 1 if run.quick else None]
    found = run.measure("large-fits", {name: functools.partial(rows, name) for name in names}).rows
    return table(list(found[0]), (list(row.values()) for row in found))


if __name__ == "__main__":
    print(json.dumps(timed(*sys.argv[1:])))
