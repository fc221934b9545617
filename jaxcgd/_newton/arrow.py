"""The matrix of a global fit, whose solves eliminate each data set's own unknowns first.

A vector holds the shared unknowns, and then those of each set in turn. No two sets are coupled,
so time and memory grow in proportion to their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._newton.basis import Directions, factor
from jaxcgd._newton.namespace import TRACED


class Sets(NamedTuple):
    """These are the sizes of a global fit."""

    number: int
    shared: int  # unknowns
    own: int  # of each set

    def split(self, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the shared part of the last axis, and the rest with a row for each set."""
        shared, own = jnp.split(vectors, [self.shared], axis=-1)
        return shared, own.reshape(*own.shape[:-1], self.number, self.own)

    def join(self, shared: jax.Array, own: jax.Array) -> jax.Array:
        """Undo ``split``."""
        return jnp.concatenate([shared, own.reshape(*own.shape[:-2], self.number * self.own)], -1)

    def spread(self, of_one: jax.Array) -> jax.Array:
        """Return a number for every unknown, from those of the shared ones and of any one set."""
        return jnp.concatenate(
            [of_one[: self.shared], jnp.tile(of_one[self.shared :], self.number)]
        )


def contract(subscripts: str, *operands: jax.Array) -> jax.Array:
    """Return the ``einsum``, with products that no device rounds."""
    return jnp.einsum(subscripts, *operands, precision="highest")


class ArrowMatrix(NamedTuple):
    """This holds the blocks of an arrow matrix that are not 0."""

    shared: jax.Array
    couplings: jax.Array  # for each set, a row for each own unknown
    own: jax.Array  # a matrix for each set

    @classmethod
    def zeros(cls, sets: Sets, dtype: jnp.dtype) -> "ArrowMatrix":
        """Return a matrix of zeros for these sets."""
        number, shared, own = sets
        shapes = (shared, shared), (number, own, shared), (number, own, own)
        return cls(*(jnp.zeros(shape, dtype) for shape in shapes))

    @property
    def sets(self) -> Sets:
        return Sets(len(self.own), len(self.shared), self.own.shape[-1])

    def diagonal(self) -> jax.Array:
        """Return the diagonal as one vector."""
        return self.sets.join(jnp.diagonal(self.shared), jnp.diagonal(self.own, 0, 1, 2))

    def times(self, vector: jax.Array) -> jax.Array:
        """Return the product of the matrix with the vector."""
        shared, own = self.sets.split(vector)
        of_shared = contract("st,t->s", self.shared, shared)
        of_shared += contract("nks,nk->s", self.couplings, own)
        of_own = jnp.sum(self.couplings * shared[None, None], 2)
        of_own += jnp.sum(self.own * own[:, None], 2)
        return self.sets.join(of_shared, of_own)

    def factor(self, shrinks: jax.Array, added: jax.Array, shifts: jax.Array) -> "ArrowDirections":
        sets = self.sets
        (of_shared, of_own), (shared_added, own_added) = sets.split(shrinks), sets.split(added)
        shared_shifts, own_shifts = sets.split(shifts)

        def scaled(blocks: jax.Array, factors: jax.Array, diagonal: jax.Array) -> jax.Array:
            identity = jnp.expand_dims(
                jnp.eye(blocks.shape[-1], dtype=blocks.dtype), range(factors.ndim - 1)
            )
            return (
                factors[..., None] * blocks[None] * factors[..., None, :]
                + identity * diagonal[..., None]
            )

        blocks = scaled(self.own, of_own, own_added).reshape(-1, sets.own, sets.own)
        own = factor(TRACED, blocks, own_shifts.reshape(-1, sets.own))
        own = Directions(*(a.reshape(len(shrinks), sets.number, *a.shape[1:]) for a in own))
        couplings = of_own[..., None] * self.couplings[None] * of_shared[:, None, None]
        along = jnp.sum(own.directions[..., None] * couplings[:, :, None], 3)
        shares = along / own.pivots[..., None]
        left = scaled(self.shared, of_shared, shared_added) - contract(
            "pnks,pnkt->pst", along, shares
        )
        shared = factor(TRACED, left, shared_shifts)
        followers = -jnp.sum(own.directions[..., None] * shares[:, :, :, None], 2)
        return ArrowDirections(
            sets, shared, own, contract("pnks,pds->pnkd", followers, shared.directions)
        )


class ArrowDirections(NamedTuple):
    """These act as ``Directions``. One that moves the shared unknowns has every set follow it."""

    sets: Sets
    shared: Directions
    own: Directions  # of each set
    followers: jax.Array  # the sets' part of the shared directions, which are its last axis

    @property
    def curvatures(self) -> jax.Array:
        return self.sets.join(self.shared.curvatures, self.own.curvatures)

    @property
    def pivots(self) -> jax.Array:
        return self.sets.join(self.shared.pivots, self.own.pivots)

    def project(self, xp: object, vectors: jax.Array, power: int = 1) -> jax.Array:
        shared, own = self.sets.split(vectors)
        of_shared = jnp.sum(self.shared.directions**power * shared[:, None], 2)
        of_shared += contract("pnkd,pnk->pd", self.followers**power, own)
        return self.sets.join(of_shared, jnp.sum(self.own.directions**power * own[:, :, None], 3))

    def combine(self, xp: object, shares: jax.Array) -> jax.Array:
        shared, own = self.sets.split(shares)
        of_own = jnp.sum(self.own.directions * own[..., None], 2)
        of_own += jnp.sum(self.followers * shared[:, None, None], 3)
        return self.sets.join(jnp.sum(self.shared.directions * shared[..., None], 1), of_own)
