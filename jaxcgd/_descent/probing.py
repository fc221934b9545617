"""Probing the curvature around a point, to check a stop or to find the variables' units.

Like the line search it calls no objective: it asks for points, and is told their gradients.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.by_curvature import ByCurvature, Error
from jaxcgd._descent.curvature.base_point import BasePoint, Probe
from jaxcgd._descent.curvature.equilibration import Equilibration, Units
from jaxcgd._descent.curvature.gram_schmidt import GramSchmidt
from jaxcgd._descent.curvature.krylov import Krylov
from jaxcgd._descent.directions.base import Metric, SearchDirection, as_scale, towards
from jaxcgd._descent.directions.bfgs import spreads
from jaxcgd._descent.directions.scaled_conjugate import ScaledConjugateGradient
from jaxcgd._descent.iterate import Iterate, Phase
from jaxcgd._descent.iteration import Iteration
from jaxcgd._formats.history import recount
from jaxcgd._problem.matrices import dot
from jaxcgd._xla.fusion import in_branch


class Pace(NamedTuple):
    """The number of probes grows with the solve, so that they stay a small share of it."""

    period: int  # iterations for each probe
    least: int
    most: int

    def at(self, nit: jax.Array) -> jax.Array:
        """Return the number after so many iterations."""
        return jnp.clip(lax.div(nit, jnp.int32(self.period)), self.least, self.most)


# Probes for the units, once their variations are even. CG cannot mend a rough scale, and takes
# more. A tiny problem takes one: it learns its whole matrix in fewer steps.
CG_PROBES, OTHER_PROBES = Pace(period=16, least=12, most=64), 8
# The directions of a large problem's check. After a stall it takes more, since probes are clear of
# the rounding that stops the steps. A start without a gradient takes the most.
USUAL_CHECK, STALLED_CHECK = Pace(period=8, least=8, most=50), Pace(period=2, least=8, most=2000)


class Probes(NamedTuple):
    """This holds what one set of probes keeps."""

    extent: jax.Array  # see BasePoint
    max_grad: jax.Array
    units: Units
    directions: Any  # of Gram-Schmidt or of the Krylov iteration; None with a tolerance
    taken: jax.Array
    done: jax.Array


class Probing(NamedTuple):
    """This is the set of probes that an iterate waits for."""

    iteration: Iteration
    iterate: Iterate
    base: BasePoint
    equilibration: Equilibration
    test: Any

    @classmethod
    def begin(cls, iteration: Iteration, iterate: Iterate) -> tuple["Probing", Probes]:
        vectors, dtype = (iterate.x, iteration.free_gradient(iterate)), iterate.fun.dtype
        max_x, max_grad = reduce_together(lambda *a: [*map(abs, a)], dtype, *vectors, maxima=2)
        extent = _first_positive(max_x, abs(iterate.fun) / max_grad)
        vanished = abs(iterate.fun) < iteration.precision.underflow  # and perhaps x with it
        extent = select(vanished, jnp.maximum(extent, 1), extent)
        probing, directions = cls.of(iteration, iterate, extent), None
        if isinstance(probing.test, Krylov):
            directions = probing.test.begin(iterate.descent.direction)
        elif probing.test:
            learnt = iteration.learns_hessian
            directions = probing.test.begin(
                spreads(iterate.descent, iterate.norm) if learnt else None
            )
        units = probing.equilibration.begin()
        return probing, Probes(extent, max_grad, units, directions, jnp.int32(0), ~iterate.probing)

    @classmethod
    def of(cls, iteration: Iteration, iterate: Iterate, extent: jax.Array) -> "Probing":
        """One record serves every kind, so that they share their code."""
        precision, checks = iteration.precision, iterate.phase == Phase.CHECK
        base = BasePoint(iterate.x, iterate.fun, iterate.jac, extent, precision, iteration.region)
        size_of_f = _first_positive(abs(iterate.fun), iterate.rounding / precision.point_eps)
        variation, error = base.share**2 * size_of_f, Error.at(iterate, precision)
        even_probes: Any = 1 if iteration.size <= sizes.TINY else OTHER_PROBES
        if iteration.method.conjugate:
            even_probes = CG_PROBES.at(iterate.nit)
        test: GramSchmidt | Krylov | None = None
        if iteration.stopping.checks and iteration.size <= sizes.WHOLE_HESSIAN:
            test = GramSchmidt(base, error.real_fall, base.held(error.negligible))
        elif iteration.stopping.checks:
            effort = select(
                iterate.status == Status.RUNNING,
                USUAL_CHECK.at(iterate.nit),
                STALLED_CHECK.at(iterate.nit),
            )
            effort = select((iterate.nit == 0) & (iterate.norm == 0), STALLED_CHECK.most, effort)
            test = Krylov(base, error.real_fall, error.negligible, effort)
            variation = select(checks, test.variation, variation)
            even_probes = select(checks, OTHER_PROBES, jnp.int32(even_probes))
        noise = iteration.noise_limit(iterate) + iterate.noise + iterate.rounding
        kind = iterate.phase == Phase.FIRST_UNITS, checks
        equilibration = Equilibration(base, size_of_f, variation, noise, *kind, even_probes)
        return cls(iteration, iterate, base, equilibration, test)

    def point(self, probes: Probes) -> Tree:
        """Return the next point to probe. A large problem's check begins by finding the units."""
        units, directions = probes.units, probes.directions
        move = self.equilibration.move(units, probes.taken)
        if isinstance(self.test, Krylov):
            move = trees.where(units.done, self.test.move(directions, units.sizes), move)
        elif self.test:
            move = trees.where(self._checks, self.test.move(directions), move)
        return self.base.moved(move)

    def observe(self, probes: Probes, x: Tree, at: Evaluation) -> Probes:
        """Take in the evaluation at that point ``x``."""
        probe, taken, directions = Probe(self.base, x, at), probes.taken + 1, probes.directions
        units = self.equilibration.observe(probes.units, probe, taken)
        if isinstance(self.test, Krylov):
            opening = ~probes.units.done
            directions = self.test.observe(directions, units.sizes, probe, opening, self._checks)
        elif self.test:
            directions = self.test.observe(directions, probe)
        done = select(self._checks, directions.done, units.done) if self.test else units.done
        if (left := self.iteration.stopping.evaluations_left(self.iterate)) is not None:
            done |= taken >= left
        return probes._replace(units=units, directions=directions, taken=taken, done=done)

    def finish(self, probes: Probes) -> Iterate:
        """Return the iterate with the probes' outcome. One that waited for none is unchanged."""
        old, stopping = self.iterate, self.iteration.stopping
        iterate = old._replace(
            nfev=old.nfev + probes.taken,
            njev=old.njev + probes.taken,
            history=recount(old.history, old.nit, old.nfev + probes.taken),
            descent=self._descent(probes),
        )
        onward = trees.where(old.probing, stopping.continue_unless_done(iterate), iterate)
        if not isinstance(stopping, ByCurvature):
            return onward
        outcome = probes.directions.findings, probes.directions.done, probes.max_grad
        checked = stopping.apply_check(iterate, *outcome, self.iteration.learns_hessian)
        ended = self.iteration.retry_if_due(
            trees.where(self._checks, checked, onward), probes.max_grad
        )
        return trees.where(old.probing, ended, iterate)

    @property
    def _checks(self) -> jax.Array:
        return self.iterate.phase == Phase.CHECK

    def _descent(self, probes: Probes) -> SearchDirection:
        """Descend along Newton's step for the measured curvature, or along a probe that fell."""
        iteration, iterate, directions = self.iteration, self.iterate, probes.directions
        old, method = iterate.descent, iteration.method
        if isinstance(self.test, Krylov):
            old = old._replace(direction=directions.step)  # see Krylov.begin
        grad = self.base.wide(trees.conj(iteration.free_gradient(iterate)))
        found, lengths, restarts = self._units(probes)
        step, root = self._newton_step(directions, grad, lengths)
        new = towards(self.base.region.drop_blocked(iterate.x, step), grad, old)
        if self.test:  # at a saddle the slope further on stands in for the one here
            fell, promise = self._checks & directions.findings.fell, directions.findings.promise
            new = new._replace(slope=select(fell, -promise / new.step, new.slope))
        restarts &= (new.slope < 0) & (new.slope > -jnp.inf)
        metric = Metric(as_scale(lengths), root and (*root, self._checks))
        new = method.restart(new, grad, iterate._replace(descent=new).working_norm, metric)
        new = new._replace(step=iteration.stopping.first_step(iterate._replace(descent=new)))
        first = iterate.phase == Phase.FIRST_UNITS
        new = trees.where(first, iteration.short_of_bounds(iterate.x, new, first), new)
        new = trees.where(restarts, new, old)
        if isinstance(method, ScaledConjugateGradient):
            new = method.keep_estimate(new, as_scale(found), iterate.phase == Phase.REVIEW_UNITS)
        return new

    def _newton_step(self, directions: Any, grad: Tree, lengths: Tree) -> tuple[Tree, Any]:
        """Return a check's step, or else that of the units alone.

        A small problem also gets ``Metric.root``.
        """
        variation = self.equilibration.variation
        if self.iteration.size > sizes.WHOLE_HESSIAN:
            weights = jax.tree.map(lambda h, g: -(h / variation).astype(g.dtype) * g, lengths, grad)
            step = jax.tree.map(lambda h, w: h.astype(w.dtype) * w, lengths, weights)
            if self.test:
                step = trees.where(self._checks, self.base.wide(directions.step), step)
            return step, None
        diagonal = flattening.flatten_sizes(lengths, grad, variation.dtype) * lax.rsqrt(variation)
        root = jnp.diag(diagonal), -diagonal * flattening.flatten(grad, variation.dtype)
        if self.test:
            root = trees.where(self._checks, (self.test.root(directions), directions.weights), root)
        return flattening.unflatten(dot(*root), grad), root

    def _units(self, probes: Probes) -> tuple[Tree, Tree, jax.Array]:
        """Return the sizes that were found, those to go on in, and whether to restart."""
        iteration, iterate = self.iteration, self.iterate
        measured = ~probes.units.suited & (probes.taken > 0)
        if iteration.size > sizes.TINY:
            is_later = iterate.phase != Phase.FIRST_UNITS
            measured &= is_later | self.equilibration.are_units(probes.units)
        # In the caller's own units, Newton's step is the one that the method would have tried.
        usual = lax.sqrt(self.equilibration.variation)
        usual *= lax.sqrt(iterate.descent.step / iterate.norm)
        plain = jax.tree.map(lambda h: jnp.full_like(h, usual), probes.units.sizes)
        found = trees.where(measured, self.equilibration.smooth_sizes(probes.units), plain)
        if not isinstance(iteration.method, ScaledConjugateGradient):
            return found, found, measured | self._checks
        routine = iterate.phase == Phase.REVIEW_UNITS
        review = functools.partial(iteration.method.review, iterate.descent)
        trusted, differs = in_branch(iteration.size, routine, lambda: review(as_scale(found)))
        lengths = trees.where(trusted | ~routine, found, plain)
        return found, lengths, select(routine, differs, measured | self._checks)


def _first_positive(first: jax.Array, second: jax.Array) -> jax.Array:
    return select(first > 0, first, select((second > 0) & (second < jnp.inf), second, 1))
