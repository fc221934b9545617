"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets.

``nist.json`` holds NIST's public data, starts and certified values:
https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml
"""

import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp


def _peaks(b, x):
    first, second = (b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + first + second


def _rational(b, x):
    degree = b.size // 2
    powers = x[:, None] ** np.arange(degree + 1)
    return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])


def _cycles(b, x):
    def wave(period, even, odd):
        return even * jnp.cos(2 * np.pi * x / period) + odd * jnp.sin(2 * np.pi * x / period)

    return b[0] + wave(12, b[1], b[2]) + wave(*b[3:6]) + wave(*b[6:])


_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}


class Regression(NamedTuple):
    """One data set, with its two starts and its certified values."""

    name: str
    starts: np.ndarray
    parameters: np.ndarray
    deviations: np.ndarray
    sum_of_squares: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def residuals(self, b: jax.Array) -> jax.Array:
        """Nelson's model is one of log y."""
        model = next(f for names, f in _MODELS.items() if self.name in names.split())
        return model(b, self.x) - (np.log(self.y) if self.name == "Nelson" else self.y)

    def misfit(self, b: jax.Array) -> jax.Array:
        """The sum of squares."""
        return jnp.sum(self.residuals(b) ** 2)


REGRESSIONS = {
    name: Regression(name, **{field: np.array(value) for field, value in fields.items()})
    for name, fields in json.loads(Path(__file__).with_suffix(".json").read_text()).items()
}
