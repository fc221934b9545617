"""How the loop gets its local models, inside a program or from NumPy."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._base.trees import Tree
from jaxcgd._newton import model as models
from jaxcgd._newton.model import Expansion
from jaxcgd._newton.namespace import NUMPY, Array, Namespace
from jaxcgd._newton.state import LocalModel, Settings
from jaxcgd._newton.step import project
from jaxcgd._problem import tangents
from jaxcgd._problem.functions import Functions


def has_hessian(functions: Functions, size: int, dtype: Any, constraints: int = 0) -> bool:
    """Return whether JAX has one that is worth taking. The loop will use the same trace."""
    vector = jax.ShapeDtypeStruct((size,), dtype)
    function = models.expand_packed if functions.on_host else models.expand
    multipliers = jax.ShapeDtypeStruct((constraints,), dtype) if constraints else None
    return functions.shape_of(function, vector, vector, multipliers) is not None


def just_inside(xp: Namespace, bounds: Any, eps: float, x: Array, start: Array) -> Array:
    """Move each variable off its bound, by so little that a smooth f cannot show it."""
    lower, upper = bounds
    gap = eps * xp.maximum(2 * abs(x), eps * xp.where(start == 0, 1, abs(start)))
    return xp.where(
        (x <= lower) & ((lower < upper) | (x == 0)),
        x + gap,
        xp.where((x >= upper) & (lower < upper), x - gap, x),
    )


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """This evaluates the caller's functions at points like ``like``."""

    xp: Namespace
    settings: Settings
    functions: Functions
    like: Tree
    multipliers: Array = None  # for the Lagrangian's Hessian

    def expand(self, x: Array, start: Array) -> Expansion:
        """Return the local model at ``x``."""
        if self.settings.by_differences:
            return self._by_differences(x, start)
        if self.xp is not NUMPY:
            return self.functions.program(models.expand)(x, start, self.multipliers)
        found = self.functions.program(models.expand_packed)(x, start, self.multipliers)
        return found._replace(model=models.unpack(found.model))

    def evaluate(self, x: Array, start: Array) -> tuple[LocalModel, Any, Array]:
        """Return the local model, the auxiliary output, and the evaluations that they took.

        A derivative may be infinite on a bound, as a root's is at 0, and JAX then spreads NaN to
        the others. They are taken again just inside.
        """
        xp, bounds = self.xp, self.settings.bounds
        cost = np.int32(1 + self.settings.by_differences * len(x))
        if bounds is None:
            return (*self.expand(x, start)[:2], cost)

        def is_wanted(found: tuple[LocalModel, Any, Array]) -> Array:
            model, _, count = found
            touches = xp.any((x <= bounds[0]) | (x >= bounds[1])) & xp.isfinite(model.value)
            total = xp.sum(xp.times(model.matrix, xp.ones_like(x)))
            if model.constraints is not None:
                total += xp.sum(xp.sum(model.constraints.rows))
            return (count == 0) | (count == 1) & touches & ~xp.isfinite(total)

        def attempt(found: tuple[LocalModel, Any, Array]) -> tuple[LocalModel, Any, Array]:
            old, count = found[0], found[2]
            inset = just_inside(xp, bounds, self.settings.precision.point_eps, x, start)
            new, aux = self.expand(xp.where(count == 0, x, inset), start)[:2]
            if self.settings.is_fit:
                mended = new._replace(x=old.x, value=old.value * (old.scale / new.scale) ** 2)
            else:  # reverse mode spreads no NaN, so the gradient stands
                ratios = old.units / new.units
                mended = old._replace(matrix=ratios[:, None] * new.matrix * ratios[None, :])
                if (rough := old.constraints) is not None:
                    rows = new.constraints.rows * ratios[None, :]
                    mended = mended._replace(constraints=rough._replace(rows=rows))
            return *xp.choose(count == 0, (new, aux), (mended, found[1])), count + 1

        first: Any
        if xp is NUMPY:
            first = *self.expand(x, start)[:2], np.int32(1)
        else:
            first = *trees.zeros_like(jax.eval_shape(self.expand, x, start)[:2]), np.int32(0)
        model, aux, count = xp.while_loop(is_wanted, attempt, first, x[0])
        return model, aux, count * cost

    def _by_differences(self, x: Array, start: Array) -> Expansion:
        """Take the Hessian from the gradients one small step away in each variable."""
        xp, dtype = self.xp, x.dtype
        lengths = xp.maximum(abs(x), abs(start))
        move = self.settings.matrix_eps * xp.where(lengths > 0, lengths, 1)
        ahead, back = (project(xp, self.settings, x + way) for way in (move, -move))
        moved = xp.where(ahead - x >= x - back, ahead, back)
        points = xp.where(np.eye(len(x) + 1, len(x), -1, bool), moved[None, :], x[None, :])

        def gradient_at(vector: Array) -> tuple[Array, ...]:
            point = flattening.unflatten(vector, self.like)
            fun, jac, aux = self.functions.evaluate(point)
            pressure = 0 * vector
            if self.multipliers is not None:
                pressure = self.functions.constrained(tangents.pressure, point, self.multipliers)[0]
            point, jac = jax.device_get((point, jac)) if xp is NUMPY else (point, jac)
            flat = (flattening.flatten(a, dtype, xp.library) for a in (point, trees.conj(jac)))
            return *flat, xp.asarray(pressure), xp.asarray(fun, dtype)[()], aux

        if xp is NUMPY:
            found = [gradient_at(point) for point in points]
            points, grads, pressures = (xp.stack([row[k] for row in found]) for k in range(3))
            value, aux = found[0][3:]
        else:
            points, grads, pressures, *rest = lax.map(gradient_at, points)
            value, aux = jax.tree.map(lambda a: a[0], rest)
        steps, changes = xp.diagonal(points[1:]) - points[0], grads + pressures
        rows = xp.where(steps[:, None] != 0, (changes[1:] - changes[:1]) / steps[:, None], 0)
        one, constraints = xp.ones_like(value)[()], None
        if self.multipliers is not None:
            point = flattening.unflatten(x, self.like)
            constraints = self.functions.constrained(tangents.by_rows, point, self.multipliers)
            constraints = jax.tree.map(xp.asarray, constraints)
        matrix = (rows + rows.T) / 2
        return Expansion(
            LocalModel(points[0], xp.ones_like(x), one, value, grads[0], matrix, constraints), aux
        )
