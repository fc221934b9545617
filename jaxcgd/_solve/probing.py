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
from jaxcgd._base.reductions import reduced
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree, select
from jaxcgd._curvature.base_point import BasePoint, Probe
from jaxcgd._curvature.equilibration import Equilibration, Units
from jaxcgd._curvature.gram_schmidt import GramSchmidt
from jaxcgd._curvature.krylov import Krylov
from jaxcgd._directions.base import Metric, SearchDirection, as_scale, towards
from jaxcgd._directions.bfgs import spreads
from jaxcgd._directions.scaled_conjugate import ScaledConjugateGradient
from jaxcgd._formats.history import recounted
from jaxcgd._solve.by_curvature import ByCurvature, Error
from jaxcgd._solve.iterate import Iterate, Phase
from jaxcgd._solve.iteration import Iteration
from jaxcgd._xla.fusion import in_branch

# Probes for the units, once their energies are even: one for so many iterations, within a range.
# CG cannot mend a rough scale. A tiny problem takes one: it learns its whole matrix in fewer steps.
CG_PROBES, OTHER_PROBES = (16, 12, 64), 8
# Likewise the directions of a large problem's check. After a stall it takes more, since probes are
# clear of the rounding that stops the steps. A start without a gradient takes the most.
EFFORTS = (8, 8, 50), (2, 8, 2000)


class Probes(NamedTuple):
    """What one set of them keeps."""

    extent: jax.Array  # see BasePoint
    max_grad: jax.Array
    units: Units
    directions: Any  # of Gram-Schmidt or of the Krylov iteration; None with a tolerance
    taken: jax.Array
    done: jax.Array


class Probing(NamedTuple):
    """The set of probes that an iterate waits for."""

    iteration: Iteration
    now: Iterate
    base: BasePoint
    equilibration: Equilibration
    test: Any

    @classmethod
    def begun(cls, iteration: Iteration, now: Iterate) -> tuple["Probing", Probes]:
        """Before the first probe."""
        vectors, dtype = (now.x, iteration.free_gradient(now)), now.fun.dtype
        max_x, max_grad = reduced(lambda *a: [*map(abs, a)], dtype, *vectors, maxima=2)
        extent = _first_positive(max_x, abs(now.fun) / max_grad)
        vanished = abs(now.fun) < iteration.precision.underflow  # and perhaps x with it
        extent = select(vanished, jnp.maximum(extent, 1), extent)
        probing, directions = cls.of(iteration, now, extent), None
        if isinstance(probing.test, Krylov):
            directions = probing.test.begin(now.descent.direction)
        elif probing.test:
            learnt = iteration.learns_hessian
            directions = probing.test.begin(spreads(now.descent, now.norm) if learnt else None)
        units = probing.equilibration.begin()
        return probing, Probes(extent, max_grad, units, directions, jnp.int32(0), ~now.probing)

    @classmethod
    def of(cls, iteration: Iteration, now: Iterate, extent: jax.Array) -> "Probing":
        """One record serves every kind, so that they share their code."""
        precision, checks = iteration.precision, now.phase == Phase.CHECK
        base = BasePoint(now.x, now.fun, now.jac, extent, precision, iteration.region)
        size_of_f = _first_positive(abs(now.fun), now.rounding / precision.point_eps)
        energy, error = base.share**2 * size_of_f, Error.at(now, precision)
        even_probes: Any = 1 if iteration.size <= sizes.ALWAYS_SCALED else OTHER_PROBES
        if iteration.method.conjugate:
            even_probes = _paced(now, CG_PROBES)
        test: GramSchmidt | Krylov | None = None
        if iteration.stopping.checks and iteration.size <= sizes.WHOLE_HESSIAN:
            test = GramSchmidt(base, error.real_fall, base.held(error.negligible))
        elif iteration.stopping.checks:
            effort = select(now.status == Status.RUNNING, *(_paced(now, e) for e in EFFORTS))
            effort = select((now.nit == 0) & (now.norm == 0), EFFORTS[1][2], effort)
            test = Krylov(base, error.real_fall, error.negligible, effort)
            energy = select(checks, test.energy, energy)
            even_probes = select(checks, OTHER_PROBES, jnp.int32(even_probes))
        noise = iteration.noise_limit(now) + now.noise + now.rounding
        kind = now.phase == Phase.FIRST_UNITS, checks
        equilibration = Equilibration(base, size_of_f, energy, noise, *kind, even_probes)
        return cls(iteration, now, base, equilibration, test)

    def point(self, probes: Probes) -> Tree:
        """The point that it asks for. A large problem's check begins by finding the units."""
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
        if (left := self.iteration.stopping.evaluations_left(self.now)) is not None:
            done |= taken >= left
        return probes._replace(units=units, directions=directions, taken=taken, done=done)

    def finished(self, probes: Probes) -> Iterate:
        """The iterate with their outcome. One that waited for none is unchanged."""
        old, stopping = self.now, self.iteration.stopping
        now = old._replace(
            nfev=old.nfev + probes.taken,
            njev=old.njev + probes.taken,
            history=recounted(old.history, old.nit, old.nfev + probes.taken),
            descent=self._descent(probes),
        )
        onward = trees.where(old.probing, stopping.going_on(now), now)
        if not isinstance(stopping, ByCurvature):
            return onward
        outcome = probes.directions.findings, probes.directions.done, probes.max_grad
        checked = stopping.checked(now, *outcome, self.iteration.learns_hessian)
        ended = self.iteration.retry_if_due(
            trees.where(self._checks, checked, onward), probes.max_grad
        )
        return trees.where(old.probing, ended, now)

    @property
    def _checks(self) -> jax.Array:
        return self.now.phase == Phase.CHECK

    def _descent(self, probes: Probes) -> SearchDirection:
        """Along Newton's step for the curvature that was found, or along a probe that fell."""
        iteration, now, directions = self.iteration, self.now, probes.directions
        old, method = now.descent, iteration.method
        if isinstance(self.test, Krylov):
            old = old._replace(direction=directions.step)  # see Krylov.begin
        grad = self.base.wide(trees.conj(iteration.free_gradient(now)))
        found, lengths, restarts = self._units(probes)
        step, root = self._newton_step(directions, grad, lengths)
        new = towards(self.base.region.unblocked(now.x, step), grad, old)
        if self.test:  # at a saddle the slope further on stands in for the one here
            fell, promise = self._checks & directions.findings.fell, directions.findings.promise
            new = new._replace(slope=select(fell, -promise / new.step, new.slope))
        restarts &= (new.slope < 0) & (new.slope > -jnp.inf)
        metric = Metric(as_scale(lengths), root and (*root, self._checks))
        new = method.restart(new, grad, now._replace(descent=new).working_norm, metric)
        new = new._replace(step=iteration.stopping.first_step(now._replace(descent=new)))
        first = now.phase == Phase.FIRST_UNITS
        new = trees.where(first, iteration.short_of_bounds(now.x, new, first), new)
        new = trees.where(restarts, new, old)
        if isinstance(method, ScaledConjugateGradient):
            new = method.noting(new, as_scale(found), now.phase == Phase.REVIEW_UNITS)
        return new

    def _newton_step(self, directions: Any, grad: Tree, lengths: Tree) -> tuple[Tree, Any]:
        """A check's, or else that of the units alone. A small problem also gets ``Metric.root``."""
        energy = self.equilibration.energy
        if self.iteration.size > sizes.WHOLE_HESSIAN:
            weights = jax.tree.map(lambda h, g: -(h / energy).astype(g.dtype) * g, lengths, grad)
            step = jax.tree.map(lambda h, w: h.astype(w.dtype) * w, lengths, weights)
            if self.test:
                step = trees.where(self._checks, self.base.wide(directions.step), step)
            return step, None
        diagonal = flattening.flatten_sizes(lengths, grad, energy.dtype) * lax.rsqrt(energy)
        root = jnp.diag(diagonal), -diagonal * flattening.flatten(grad, energy.dtype)
        if self.test:
            root = trees.where(self._checks, (self.test.root(directions), directions.weights), root)
        return flattening.unflatten(jnp.dot(*root, precision="highest"), grad), root

    def _units(self, probes: Probes) -> tuple[Tree, Tree, jax.Array]:
        """The sizes that were found, those to go on in, and whether to restart."""
        iteration, now = self.iteration, self.now
        measured = ~probes.units.suited & (probes.taken > 0)
        if iteration.size > sizes.ALWAYS_SCALED:
            measured &= (now.phase != Phase.FIRST_UNITS) | self.equilibration.are_units(
                probes.units
            )
        # In the caller's own units, Newton's step is the one that the method would have tried.
        usual = lax.sqrt(self.equilibration.energy) * lax.sqrt(now.descent.step / now.norm)
        plain = jax.tree.map(lambda h: jnp.full_like(h, usual), probes.units.sizes)
        found = trees.where(measured, self.equilibration.smoothed(probes.units), plain)
        if not isinstance(iteration.method, ScaledConjugateGradient):
            return found, found, measured | self._checks
        routine = now.phase == Phase.REVIEW_UNITS
        review = functools.partial(iteration.method.review, now.descent)
        trusted, differs = in_branch(iteration.size, routine, lambda: review(as_scale(found)))
        lengths = trees.where(trusted | ~routine, found, plain)
        return found, lengths, select(routine, differs, measured | self._checks)


def _paced(now: Iterate, pace: tuple[int, int, int]) -> jax.Array:
    return jnp.clip(lax.div(now.nit, jnp.int32(pace[0])), *pace[1:])


def _first_positive(first: jax.Array, second: jax.Array) -> jax.Array:
    return select(first > 0, first, select((second > 0) & (second < jnp.inf), second, 1))
