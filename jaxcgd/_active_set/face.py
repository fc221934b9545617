"""The limits that are taken to hold, as a basis across them and a projector along them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._linear.matrices import dot

DEPENDENT = 200  # roundings: a row with no more than this left lies in the span of the others


class Face(NamedTuple):
    """From Gram and Schmidt's process with pivoting. A slot holds one independent row."""

    rest: jax.Array  # of each row, outside their span
    shares: jax.Array  # of each slot's row, in the part of each row that is inside it
    across: jax.Array  # an orthonormal row for each slot
    mixing: jax.Array  # which is this combination of the slots' rows
    slots: jax.Array  # the number of each one's row, or one past the last
    filled: jax.Array

    @classmethod
    def of(cls, rows: jax.Array, wanted: jax.Array, eps: float) -> "Face":
        """Rows have length 1, and begin with the identity, for the bounds.

        Those are taken first, all at once. That is exact, so a variable on its bound has no part in
        the rest.
        """
        count, size = rows.shape
        numbers, places = lax.iota(jnp.int32, count), lax.iota(jnp.int32, size)

        def scores(face: Face) -> jax.Array:
            lengths = jnp.linalg.norm(face.rest, axis=1)
            return jnp.where(wanted & (lengths > DEPENDENT * eps), lengths, 0)

        def fill(face: Face) -> Face:
            chosen, slot = lax.argmax(scores(face), 0, jnp.int32), places == face.filled
            row, length = face.rest[chosen], jnp.linalg.norm(face.rest[chosen])
            own = slot.astype(rows.dtype) - face.shares[chosen]
            overlaps = jnp.where(numbers == chosen, 1, dot(face.rest, row) / length / length)
            return Face(
                rest=face.rest - jnp.outer(overlaps, row),
                shares=face.shares + jnp.outer(overlaps, own),
                across=jnp.where(slot[:, None], (row / length)[None, :], face.across),
                mixing=jnp.where(slot[:, None], (own / length)[None, :], face.mixing),
                slots=jnp.where(slot, chosen, face.slots),
                filled=face.filled + 1,
            )

        # Made from both inputs, so that they vary over the same axes of shard_map.
        held = wanted[:size] & (jnp.diagonal(rows) > 0)
        takes = held[None, :] & (jnp.cumsum(held, dtype=jnp.int32)[None, :] == places[:, None] + 1)
        across = takes.astype(rows.dtype)
        start = cls(
            rest=jnp.where(held[None, :], 0, rows),
            shares=dot(rows, across.T),
            across=across,
            mixing=jnp.diag(across.sum(axis=1)),
            slots=jnp.where(takes, places[None, :], count).min(axis=1),
            filled=held.sum(dtype=jnp.int32),
        )
        return lax.while_loop(lambda f: (f.filled < size) & (scores(f).max() > 0), fill, start)

    @property
    def projector(self) -> jax.Array:
        """Onto the moves that keep these rows as they are."""
        rest = self.rest[: self.slots.size]
        moves = jnp.linalg.norm(rest, axis=1) > DEPENDENT * float(jnp.finfo(rest.dtype).eps)
        return jnp.where(moves[:, None], rest, 0)

    def slopes(self, grad: jax.Array, errors: jax.Array) -> jax.Array:
        """The projected gradient, with 0 for what its ``errors`` and the projector's could give."""
        along = self.projector
        slopes, unsure = dot(along, grad), dot(jnp.where(along != 0, abs(along) + 1 / 8, 0), errors)
        return jnp.where(abs(slopes) > unsure, slopes, 0)

    def by_row(self, by_slot: jax.Array) -> jax.Array:
        """With 0 for the rows that have no slot."""
        return jnp.zeros(len(self.rest), by_slot.dtype).at[self.slots].set(by_slot, mode="drop")

    def reaching(self, targets: jax.Array) -> jax.Array:
        """The shortest move that changes each of its rows by its target."""
        return dot(
            dot(self.mixing, targets.at[self.slots].get(mode="fill", fill_value=0)), self.across
        )

    def multipliers(self, grad: jax.Array) -> jax.Array:
        """y such that grad + rows'y is least."""
        return self.by_row(-dot(dot(self.across, grad), self.mixing))

    def most_multipliers(self, errors: jax.Array) -> jax.Array:
        """What such errors in a gradient could give."""
        return self.by_row(dot(dot(abs(self.across), errors), abs(self.mixing)))
