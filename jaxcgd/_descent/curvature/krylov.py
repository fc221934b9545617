"""Conjugate directions for a large problem, from linear conjugate gradients in its units.

The right-hand side is the gradient with a random part, since a symmetric gradient never leaves its
subspace. The residual cannot fall along a direction of negative curvature, so the iteration either
meets such a direction, or converges and so shows that there is none, or runs out of steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.random import times_random
from jaxcgd._base.trees import Tree
from jaxcgd._descent.curvature import directional
from jaxcgd._descent.curvature.base_point import BasePoint, Probe
from jaxcgd._descent.curvature.directional import VISIBLE_FALLS, Findings, Kind, Length, ProbeSums

RANDOM_PART = 1e-2  # its length, where a gradient of 1 would promise half of a probe's variation
SOLVED_RESIDUAL = 0.03  # the residual's length, over one element of that part


class KrylovState(NamedTuple):
    """This holds what changes from probe to probe. The first two are in units of the sizes."""

    residual: Tree
    direction: Tree
    step: Tree  # Newton's within the directions so far, or a probe that fell
    square: jax.Array  # of the residual
    steps: jax.Array  # of directions
    length: Length
    findings: Findings
    done: jax.Array


class Krylov(NamedTuple):
    base: BasePoint
    real_fall: jax.Array
    negligible: jax.Array  # a fall of f
    most: jax.Array  # directions

    @property
    def variation(self) -> jax.Array:
        """Return the variation of the first try along each direction."""
        return VISIBLE_FALLS * self.real_fall

    def begin(self, spare: Tree) -> KrylovState:
        """Begin with an empty space.

        The step is ``spare`` until it is written, to save a vector.
        """
        zeros, one = trees.zeros_like(self.base.grad), jnp.ones_like(self.variation)
        findings, no = Findings.none(one), jnp.bool_(False)
        return KrylovState(
            residual=zeros,
            direction=zeros,
            step=spare,
            square=one,
            steps=jnp.int32(0),
            length=Length.first(one),
            findings=findings,
            done=no,
        )

    def move(self, old: KrylovState, sizes: Tree) -> Tree:
        return trees.scale(old.length.value, self._times(sizes, old.direction))

    def observe(
        self, old: KrylovState, sizes: Tree, probe: Probe, opening: jax.Array, checks: jax.Array
    ) -> KrylovState:
        """Take in one probe. While ``opening`` it was for the sizes, and counts only if f fell."""
        base, dtype = self.base, self.variation.dtype
        stiffness = jax.tree.map(lambda h: lax.sqrt(self.variation) / h, sizes)
        reading = ProbeSums.of(probe, self.real_fall, stiffness)
        kind = directional.classify(base, self.real_fall, reading)
        length, line = directional.take_or_resize(base, old.length, kind, reading)
        line = line._replace(taken=line.taken & (~opening | (checks & (kind == Kind.FELL))))
        fell = line.kind == Kind.FELL
        used = line.taken & (line.kind != Kind.FLAT) & (line.kind != Kind.OUTSIDE)

        change, held = probe.change, base.held(self.negligible, sizes)
        if held is not None:  # undo the reflections, which keeps the products symmetric
            change = jax.tree.map(
                lambda y, s, p: jnp.where(s * p < 0, -y, y), change, probe.move, old.direction
            )
        alpha = old.square * old.length.value / line.pivot
        residual = trees.where(
            used, trees.add_scaled(old.residual, -alpha, self._times(sizes, change)), old.residual
        )
        residual = trees.where(opening, self._target(sizes), residual)
        if held is not None:
            residual = jax.tree.map(lambda fixed, r: jnp.where(fixed, 0, r), held, residual)
        square = trees.stored_dot(residual, residual, dtype)
        beta = jnp.where(opening, 0, square / old.square)
        turned = trees.add_scaled(residual, beta, old.direction)

        kept = trees.where(old.steps == 0, trees.zeros_like(old.step), old.step)
        step = trees.add_scaled(kept, line.fall / line.pivot, probe.move)
        # The next direction is guessed to have the curvature of this one.
        guess = old.length.value * jnp.sqrt(self.variation / line.pivot / beta)
        first = Length.first(jnp.where(opening, lax.rsqrt(square), guess))
        count = old.steps + line.taken.astype(jnp.int32)
        solved = square < (SOLVED_RESIDUAL * RANDOM_PART / trees.size(base.x) ** 0.5) ** 2
        ended = ~used | fell | ~(reading.curvature > 0) | solved | (count >= self.most)
        return KrylovState(
            residual=residual,
            direction=trees.where(used | opening, turned, old.direction),
            step=trees.where(used, step, old.step),
            square=square,
            steps=count,
            length=trees.where(line.taken | opening, first, length),
            findings=old.findings.include(line),
            done=(line.taken & ended) | (square == 0),  # as it is if every variable is held
        )

    def _target(self, sizes: Tree) -> Tree:
        part = RANDOM_PART / trees.size(self.base.x) ** 0.5
        grad = self.base.grad
        noise = jax.tree.map(
            lambda g: jnp.full_like(g, part + 1j * part if jnp.iscomplexobj(g) else part), grad
        )
        return trees.add_scaled(
            times_random(noise, 0), -1 / self.variation, self._times(sizes, grad)
        )

    @staticmethod
    def _times(sizes: Tree, vector: Tree) -> Tree:
        return jax.tree.map(lambda h, a: h.astype(a.dtype) * a, sizes, vector)
