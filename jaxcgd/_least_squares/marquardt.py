"""One loop, with one evaluation of the residuals and their Jacobian in each pass."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._drivers.algorithm import Opening, runs_on
from jaxcgd._formats.layouts import Account, State
from jaxcgd._linear.conjugate import diagonal, solve_positive, total
from jaxcgd._problem.functions import Functions
from jaxcgd._xla.fusion import materialise_scalars
from jaxcgd._xla.packed_loop import while_loop

FIRST_DAMPING = 1.0  # beside a diagonal of 1. Less is bolder, and more often lost
LEAST_FACTOR = 0.2  # on the damping, after a step that did as predicted
FORGETTING = 0.5  # of a squared column norm, in each step. A running maximum can freeze a variable
RECALL = 4  # of that norm, after a refused step. Or one that vanishes would freeze all the others
FLOOR = 2  # roundings: the damping of the Gauss-Newton step
DIGITS = 10  # a fall must be so many times the noise in f for the values to judge it
STALLED_PROMISE = 2e-5  # of f: what a fit may still promise where no step can show it
UNKEPT_PROMISE = 0.2  # of f: a stall that promises more is a success only if the Hessian agrees


class Fitting(NamedTuple):
    """The iterate. Its ``step`` leads to the next trial."""

    x: Tree
    fun: jax.Array
    jac: Tree
    aux: Any
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    started: jax.Array
    first_fun: jax.Array
    matrix: jax.Array  # see GaussNewton
    scales: jax.Array  # of the damping: recent values of that diagonal
    peaks: jax.Array  # its largest
    step: jax.Array
    damping: jax.Array
    growth: jax.Array  # of the damping, if the step is rejected
    rounding: jax.Array  # the noise in f from rounding x, or the model's terms
    dead: jax.Array
    doubtful: jax.Array  # see UNKEPT_PROMISE

    @property
    def done(self) -> jax.Array:
        """Whether the fit has ended, for whatever reason."""
        return self.status != Status.RUNNING

    @property
    def iterating(self) -> jax.Array:
        """It does nothing else."""
        return ~self.done

    @property
    def may_pause(self) -> jax.Array:
        """Once it has a value."""
        return self.started

    @property
    def some_flat(self) -> jax.Array:
        """It does not probe, so it cannot rule that out."""
        return jnp.bool_(True)


class FitInternal(NamedTuple):
    """In place of ``Internal``. It is never stored."""

    norm: jax.Array
    dead: Tree

    @property
    def account(self) -> Account:
        """What happened."""
        return Account("lm", True, self.norm, dead=self.dead)


@dataclasses.dataclass(frozen=True)
class Marquardt:
    """See ``InnerLoop`` and ``Restartable``. The functions' ``aux`` is a ``GaussNewton``."""

    precision: Precision
    region: Region
    maxfev: jax.Array
    has_hessian: bool

    hessian_cost = 1

    def start(self, start: Any, x: Tree, opening: Opening) -> Fitting:
        """It leaves the first evaluation to the loop."""
        assert opening is not None
        return self._blank(x, trees.zeros_like(jax.eval_shape(opening).aux.aux), jnp.int32(0))

    def stored(self, now: Fitting) -> State:
        """For the drivers, and for making a ``Fit``."""
        own = FitInternal(abs(self._flat(now.jac)).max(), flattening.unflatten(now.dead, now.x))
        shared = {name: getattr(now, name) for name in State._fields if name in now._fields}
        return State(**shared, njev=now.nfev, history=None, internal=own)

    def advance(self, functions: Functions, now: Fitting, last: jax.Array | None) -> Fitting:
        """Until done, or after iteration ``last``."""
        return while_loop(
            lambda new: runs_on(new, last),
            lambda old: self.step(functions, old, None)[0],
            now,
            now.fun,
        )

    def begin(self, now: Fitting) -> None:
        """An iteration is one step."""

    def awaited(self, now: Fitting) -> jax.Array:
        """There is no rarer work."""
        return jnp.int32(0)

    def settled(self, functions: Functions, now: Fitting) -> Fitting:
        """As it is."""
        return now

    def step(self, functions: Functions, now: Fitting, within: None) -> tuple[Fitting, None]:
        """Evaluate the trial, take it if f falls, and find the next."""
        x = self.region.project(flattening.unflatten(self._flat(now.x) + now.step, now.x))
        fun, jac, (matrix, aux) = functions.evaluate(x)
        move = self._flat(x) - self._flat(now.x)
        slope, far_slope = (total(self._flat(trees.conj(g)) * move) for g in (now.jac, jac))
        predicted = -slope - total(move * total(now.matrix * move[:, None])) / 2
        # Where the values have no digits left, the trapezoid of the slopes gives the fall.
        noise = DIGITS * (now.rounding + self.precision.value_eps * now.fun)
        by_slopes = (predicted < noise) & (abs(now.fun - fun) < noise)
        ratio = select(by_slopes, -(slope + far_slope) / 2, now.fun - fun) / predicted
        finite = lax.is_finite(fun + far_slope + total(diagonal(matrix)))
        taken = finite & (~now.started | ((predicted > 0) & (ratio > 0)))

        # Nielsen's rule.
        factor = select(taken, jnp.maximum(1 - (2 * ratio - 1) ** 3, LEAST_FACTOR), now.growth)
        taken, factor = materialise_scalars((taken, select(now.started, factor, 1)))
        there = now._replace(
            x=x,
            fun=fun,
            jac=jac,
            aux=aux,
            matrix=matrix,
            scales=lax.max(diagonal(matrix), FORGETTING * now.scales),
            peaks=lax.max(diagonal(matrix), now.peaks),
            nit=now.nit + now.started.astype(jnp.int32),
        )
        here = now._replace(scales=lax.min(RECALL * now.scales, now.peaks))
        new = trees.where(taken | ~now.started, there, here)._replace(
            nfev=now.nfev + 1,
            started=jnp.bool_(True),
            first_fun=select(now.started, now.first_fun, fun),
            damping=jnp.maximum(factor * now.damping, self.precision.point_eps**2),
            growth=select(taken, 2, 2 * now.growth),
        )
        # A step that is refused, though it is too short for f to show its fall, ends the fit.
        # It is measured before the bounds clip it, since that may turn a long step uphill.
        length = -total(self._flat(trees.conj(now.jac)) * now.step)
        stalled = ~taken & (length <= self.precision.default_ftol * now.fun + now.rounding / DIGITS)
        return self._judged(new, stalled, ~now.started & ~finite), None

    def _judged(self, now: Fitting, stalled: jax.Array, not_finite: jax.Array) -> Fitting:
        """With its next step. The undamped one says how much is left to gain."""
        eps, own = self.precision.point_eps, diagonal(now.matrix)
        grad = self._flat(trees.conj(self.region.free_gradient(now.x, now.jac)))
        moves = (grad == self._flat(trees.conj(now.jac))) & (own > 0)
        if isinstance(self.region, Box):
            moves &= (
                self._flat(self.region.map(lambda low, up, a: (low < up) | (a != a), now.x)) > 0
            )
        units = jnp.where(moves, lax.rsqrt(own), 0)
        scaled = jnp.where(
            moves[:, None] & moves[None, :], units[:, None] * now.matrix * units[None, :], 0
        )
        dampings = FLOOR * eps + jnp.stack([0 * own, now.damping * units * now.scales * units])
        dampings, target = jnp.where(moves[None, :], dampings, 1), -units * grad
        steps = solve_positive(jax.vmap(lambda d: scaled + jnp.diag(d))(dampings), target)
        promise = total(steps[0] * target) / 2

        dust = total(jnp.where(moves, own * jnp.square(eps * self._flat(now.x)), 0)) / 2
        negligible = self.precision.default_ftol * now.fun + dust / 4 + self.precision.underflow
        converged = (promise >= 0) & (promise <= negligible)
        # A column may vanish at a minimum, as a square's does at 0. The gradient still shows it.
        least = STALLED_PROMISE * now.fun + DIGITS * dust
        level = (promise <= least) | (
            total(jnp.where(moves, grad / now.peaks * grad, 0)) <= least / DIGITS**2
        )
        cases: list[tuple[Any, Any]] = [
            (not_finite, Status.NONFINITE_START),
            (converged, Status.CONVERGED),
            (stalled & level, Status.PRECISION_LIMIT),
            (stalled, Status.LINE_SEARCH_FAILED),
            (now.nfev >= self.maxfev, Status.MAX_EVALUATIONS),
        ]
        if isinstance(self.region, Box):
            cases.insert(0, (self.region.is_empty(), Status.INVALID_BOUNDS))
        status = materialise_scalars(first_that_holds(cases, Status.RUNNING))
        return now._replace(
            step=jnp.where(jnp.isfinite(steps[1]), units * steps[1], jnp.nan),
            rounding=2 * jnp.sqrt(dust) * jnp.sqrt(now.fun) + dust,
            doubtful=(promise > least + UNKEPT_PROMISE * now.fun) & self.has_hessian,
            status=status,
            success=status <= Status.PRECISION_LIMIT,
        )

    def curvature(self, now: Fitting) -> jax.Array:
        """A little less than Gauss and Newton's, so that a flat direction counts as a way down."""
        return now.matrix - 10 * self.precision.point_eps * jnp.diag(diagonal(now.matrix))

    def affords(self, now: Fitting, evaluations: Any) -> jax.Array:
        """See ``Restartable``, as for the next six."""
        return now.nfev + evaluations <= self.maxfev

    def charged(self, now: Fitting, evaluations: Any) -> Fitting:
        """With so many more."""
        return now._replace(nfev=now.nfev + evaluations)

    def afresh(self, now: Fitting, x: Tree) -> Fitting:
        """It counts its iterations from 0."""
        return self._blank(x, now.aux, now.nfev)

    def kept(self, now: Fitting) -> Fitting:
        """Its matrices are needed only to go on."""
        return now._replace(**dict.fromkeys(["aux", "matrix", "scales", "peaks", "step", "dead"]))  # type: ignore[arg-type]

    def adopted(self, now: Fitting, kept: Fitting) -> Fitting:
        """With the stop's count of steps."""
        return now._replace(nit=kept.nit, first_fun=kept.first_fun)

    def restored(self, now: Fitting, kept: Fitting, aux: Any) -> Fitting:
        """With the try's evaluations counted. There was a try, so the Hessian did not agree."""
        same = {name: getattr(kept, name) for name in ("x", "fun", "jac", "nit")}
        status = first_that_holds([(kept.doubtful, Status.LINE_SEARCH_FAILED)], kept.status)
        return now._replace(aux=aux, success=~kept.doubtful, status=status, **same)

    def refused(self, now: Fitting, status: jax.Array, dead: Tree | None = None) -> Fitting:
        """With no success."""
        marks = (
            now.dead if dead is None else jnp.where(status == Status.PLATEAU, self._flat(dead), 0)
        )
        return now._replace(success=jnp.bool_(False), status=status, dead=marks)

    def _flat(self, tree: Tree) -> jax.Array:
        return flattening.flatten(tree, self.precision.dtype)

    def _blank(self, x: Tree, aux: Any, nfev: jax.Array) -> Fitting:
        zeros, zero = (
            jnp.zeros(trees.size(x), self.precision.dtype),
            jnp.zeros((), self.precision.dtype),
        )
        return Fitting(
            x=x,
            jac=trees.zeros_like(x),
            aux=aux,
            status=jnp.int32(Status.RUNNING),
            nit=jnp.int32(0),
            nfev=nfev,
            matrix=jnp.outer(zeros, zeros),
            damping=zero + FIRST_DAMPING,
            growth=zero + 2,
            **dict.fromkeys(["success", "started", "doubtful"], jnp.bool_(False)),
            **dict.fromkeys(["fun", "first_fun", "rounding"], zero),
            **dict.fromkeys(["scales", "peaks", "step", "dead"], zeros),
        )
