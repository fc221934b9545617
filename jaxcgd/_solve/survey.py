"""Probing the curvature around a point, to check a stop or to find the variables' units.

Like the line search it calls no objective: it asks for points, and is told their gradients.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import sizes, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.reductions import reduced
from jaxcgd._base.trees import Tree, select
from jaxcgd._curvature.base_point import BasePoint, Probe
from jaxcgd._curvature.equilibration import Equilibration, Units
from jaxcgd._curvature.gram_schmidt import GramSchmidt
from jaxcgd._curvature.krylov import Krylov
from jaxcgd._directions.base import Rescaling, SearchDirection, as_scale, towards
from jaxcgd._directions.bfgs import DenseBFGS
from jaxcgd._directions.conjugate import ConjugateGradient
from jaxcgd._directions.scaled_conjugate import ScaledConjugateGradient
from jaxcgd._solve import stopping
from jaxcgd._solve.checking import Check
from jaxcgd._solve.history import recounted
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.state import State
from jaxcgd._solve.stopping import Request

# Probes for the units, once their energies are even.
QUASI_NEWTON_PROBES = 8  # a tiny problem takes one: it learns its whole matrix in fewer steps
CG_PROBES = 12, 64  # at least and at most. CG cannot mend a rough scale
CG_SHARE = 16  # within that range, one for so many iterations


class Probes(NamedTuple):
    """What changes during one survey."""

    units: Units
    directions: Any  # of Gram-Schmidt or of the Krylov iteration; None with a tolerance
    taken: jax.Array
    done: jax.Array


class Survey(NamedTuple):
    """The survey that a state waits for."""

    iteration: Iteration
    request: jax.Array
    budget: jax.Array | None
    base: BasePoint
    equilibration: Equilibration
    check: Any
    test: Any

    @classmethod
    def of(cls, iteration: Iteration, state: State) -> "Survey":
        """One loop serves every kind, so that the objective is compiled once for them."""
        rules, precision, internal = iteration.stopping, iteration.precision, state.internal
        request, origin = stopping.split(state.status)[0], internal.origin
        vectors = state.x, iteration.free_gradient(state)
        max_x, max_grad = reduced(lambda *a: [*map(abs, a)], precision.dtype, *vectors, maxima=2)
        checks = request == Request.CHECK
        check = rules.by_default and Check.of(iteration, state, max_grad)
        along_x = internal.resolution * internal.norm / precision.point_eps  # the sum of |g x|
        size_of_f = _first_positive(abs(state.fun), along_x)
        extent = _first_positive(lax.max(max_x, origin.max_x), size_of_f / origin.max_grad)
        if check:
            # A start that is stationary may be a small push away from 0, and says little of sizes.
            extent = select(checks & check.unmoved & (extent < 1), 1, extent)
        base = BasePoint(state.x, state.fun, state.jac, extent, precision, iteration.region)

        test: GramSchmidt | Krylov | None = None
        energy, even_probes = base.share**2 * size_of_f, _even_probes(iteration, state.nit)
        if check and iteration.size <= sizes.WHOLE_HESSIAN:
            test = GramSchmidt(
                base, check.aim, base.held(check.negligible), internal.progress.setbacks > 0
            )
        elif check:
            test = Krylov(base, check.aim, base.held(check.negligible), check.effort)
        if check:
            energy = select(checks, check.aim.energy, energy)
            even_probes = select(checks, check.even_probes, even_probes)
        line = iteration.line(state)
        noise = line.noise_limit + internal.noise + line.rounding
        doubted = bool(check) & (checks | ((request == Request.RESCALE) & (state.nit > 0)))
        kind = request == Request.FIRST_SCALE, doubted
        equilibration = Equilibration(
            base, size_of_f, energy, origin.max_grad, noise, *kind, even_probes
        )
        budget = rules.evaluations_left(state)
        return cls(iteration, request, budget, base, equilibration, check, test)

    def begin(self, state: State) -> Probes:
        """The first probe. It is done already if the state waits for none."""
        units, current, directions = self.equilibration.begin(), state.internal.course, None
        if isinstance(self.test, Krylov):
            directions = self.test.begin(current.direction)
        elif self.test and self.iteration.checks_early:
            # A matrix that has been learnt holds the units, and more.
            directions = self.test.begin(DenseBFGS.root_of_inverse(current, state.internal.norm))
            # That takes a step for each direction. Along a flat one it may have swollen.
            learnt = (current.slope < 0) & (current.memory.age >= self.iteration.size)
            learnt &= ~(self.check.twice & (state.internal.progress.setbacks > 0))
            learnt &= jnp.abs(directions.columns).max() <= self.base.extent
            units = units._replace(done=self._checks & learnt)
        elif self.test:
            directions = self.test.begin()
        return self._unless_ended(units, directions, jnp.int32(0))

    def point(self, probes: Probes) -> Tree:
        """The point that it asks for. A check begins once the units are done."""
        units, directions, taken, _ = probes
        move = self.equilibration.move(units, taken)
        if self.test:
            move = trees.where(units.done, self.test.move(directions, units.sizes), move)
        return self.base.moved(move)

    def observe(self, probes: Probes, x: Tree, at: Evaluation) -> Probes:
        """Take in the evaluation at that point ``x``."""
        probe, taken, directions = Probe(self.base, x, at), probes.taken + 1, probes.directions
        units = self.equilibration.observe(probes.units, probe, taken)
        if self.test:
            directions = self.test.observe(directions, units.sizes, probe, ~probes.units.done)
        return self._unless_ended(units, directions, taken)

    def finish(self, old: State, probes: Probes) -> State:
        """The state with the survey's outcome."""
        taken = probes.taken
        state = old._replace(
            status=stopping.split(old.status)[1],
            nfev=old.nfev + taken,
            njev=old.njev + taken,
            history=recounted(old.history, old.nit, old.nfev + taken),
        )
        if self.check:
            directions = probes.directions
            doubts: Any = False, False
            if isinstance(self.test, GramSchmidt):
                doubts = self.test.doubts(directions, old.internal.origin.max_grad)
            judged = self.check.judged(
                self.iteration, state, directions.findings, directions.done, *doubts
            )
            state = trees.where(self._checks, judged, state)
        current, norm = self._restarted(old, probes)
        return state._replace(
            status=self.iteration.stopping.within_budgets(state),
            internal=state.internal._replace(course=current, norm=norm),
        )

    @property
    def _checks(self) -> jax.Array:
        return self.request == Request.CHECK

    def _unless_ended(self, units: Units, directions: Any, taken: jax.Array) -> Probes:
        done = select(self._checks, directions.done, units.done) if self.test else units.done
        done |= (self.request == 0) | (self.budget is not None and taken >= self.budget)
        return Probes(units, directions, taken, done)

    def _restarted(self, state: State, probes: Probes) -> tuple[SearchDirection, jax.Array]:
        """Along Newton's step for the curvature that was found, and the gradient's norm."""
        iteration, internal, directions = self.iteration, state.internal, probes.directions
        method, old, norm = iteration.method, internal.course, internal.norm
        if isinstance(self.test, Krylov):
            old = old._replace(direction=directions.step)  # see Krylov.begin
        free = trees.conj(iteration.free_gradient(state))
        grad = jax.tree.map(lambda g: trees.cast(g, norm.dtype), free)
        restarts, weights = self._checks, None
        if iteration.surveys_scale:
            found, lengths, energy, restarts = self._units(state, probes)
            weights = jax.tree.map(lambda h, g: -(h / energy).astype(g.dtype) * g, lengths, grad)

        if iteration.checks_early:
            columns, weights = DenseBFGS.diagonal(lengths, weights)
            if self.check:
                measured = directions.columns, directions.weights, self.check.aim.energy
                columns, weights, energy = trees.where(
                    self._checks, measured, (columns, weights, energy)
                )
            new = DenseBFGS.along(columns, weights, free)
            new = new._replace(direction=self.base.region.unblocked(state.x, new.direction))
        else:
            step = weights is not None and jax.tree.map(
                lambda h, w: h.astype(w.dtype) * w, lengths, weights
            )
            if self.check:
                proposed = self.test.step(directions)
                step = proposed if weights is None else trees.where(self._checks, proposed, step)
            new = towards(self.base.region.unblocked(state.x, step), grad, old)

        if self.check:
            # At a saddle a slope further on stands in for the one here, and for the norm.
            slope = select(self._checks, -directions.findings.promise / new.step, new.slope)
            new = new._replace(slope=slope)
        restarts &= (new.slope < 0) & (new.slope > -jnp.inf)
        if self.check:
            norm = select(restarts & self._checks, lax.max(norm, -new.slope), norm)
        if iteration.checks_early:
            memory = DenseBFGS.of_root(new.memory, lax.sqrt(norm / energy), self._checks)
            new = new._replace(memory=memory)
        elif iteration.surveys_scale:
            new = cast(Rescaling, method).rescaled(new, grad, norm, as_scale(lengths))
        elif isinstance(method, ConjugateGradient):
            new = method.turned(new, norm)
        retry = iteration.recovery(state).next_step
        step = retry(internal.progress, new, internal.resolution, norm)
        new = new._replace(step=select(self._checks, new.step, step))
        new = trees.where(restarts, new, old)
        if isinstance(method, ScaledConjugateGradient):
            new = method.noting(new, as_scale(found), self.request == Request.CHECK_SCALE)
        return new, norm

    def _units(self, state: State, probes: Probes) -> tuple[Tree, Tree, jax.Array, jax.Array]:
        """The sizes that were found, those to go on in, their energy, and whether to restart."""
        internal, method = state.internal, self.iteration.method
        measured = ~probes.units.suited & (probes.taken > 0)
        found = self.equilibration.smoothed(probes.units)
        ones = jax.tree.map(jnp.ones_like, found)
        found = lengths = trees.where(measured, found, ones)
        restarts = measured | self._checks | (self.request == Request.RESCALE)
        if isinstance(method, ScaledConjugateGradient):
            routine = self.request == Request.CHECK_SCALE
            trusted, differs = method.review(internal.course, as_scale(found))
            measured &= trusted | ~routine
            restarts = select(routine, differs, restarts)
            lengths = trees.where(measured, found, ones)
        energy = select(measured, self.equilibration.energy, internal.norm / internal.course.step)
        return found, lengths, energy, restarts


def _first_positive(first: jax.Array, second: jax.Array) -> jax.Array:
    return select(first > 0, first, select((second > 0) & (second < jnp.inf), second, 1))


def _even_probes(iteration: Iteration, nit: jax.Array) -> jax.Array | int:
    if iteration.method.conjugate:
        return jnp.clip(lax.div(nit, jnp.int32(CG_SHARE)), *CG_PROBES)
    return 1 if iteration.size <= sizes.ALWAYS_SCALED else QUASI_NEWTON_PROBES
