"""All the constraints of a solve as one vector c(x), between its limits."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxcgd._base import box, trees
from jaxcgd._base.trees import Tree

Pull: TypeAlias = Callable[[jax.Array], Tree]  # y -> J'y, as jax.grad would give it


class Limits(NamedTuple):
    """These are the constraints with their limits. Vectors are in the working dtype."""

    parts: Sequence[Callable[[Tree], tuple[jax.Array, Pull]]]  # one for each Constraint
    lower: jax.Array
    upper: jax.Array

    def values(self, x: Tree) -> jax.Array:
        return jnp.concatenate([part(x)[0] for part in self.parts])

    def linearised(self, x: Tree) -> tuple[jax.Array, Pull]:
        """Return c(x) with its derivative."""
        return self._joined(x, lambda y, product: product)

    def pressing(self, x: Tree) -> tuple[jax.Array, Pull]:
        """Linearise only the parts whose y is not 0, since ``norm(x)`` has no slope at 0."""
        return self._joined(
            x, lambda y, product: trees.where((y != 0).any(), product, trees.zeros_like(product))
        )

    def _joined(self, x: Tree, kept: Callable[[jax.Array, Tree], Tree]) -> tuple[jax.Array, Pull]:
        values, pulls = zip(*(part(x) for part in self.parts), strict=True)
        ends = list(itertools.accumulate(part.size for part in values))

        def pull(y: jax.Array) -> Tree:
            pairs = zip(pulls, jnp.split(y, ends[:-1]), strict=True)
            products = [kept(share, own(share)) for own, share in pairs]
            return jax.tree.map(lambda first, *others: sum(others, first), *products)

        return jnp.concatenate(values), pull

    def violations(self, values: jax.Array) -> jax.Array:
        """Return how far each is outside its limits."""
        return box.violations(self.lower, self.upper, values)

    def touched(self, values: jax.Array, margin: jax.Array) -> jax.Array:
        """Return 1 near or beyond the upper limit, -1 likewise at the lower, and otherwise 0."""
        lower = (values <= self.lower + margin).astype(values.dtype)
        return jnp.where(values >= self.upper - margin, 1, -lower)

    def gaps(self, values: jax.Array) -> jax.Array:
        """Return how far each is from its nearer limit, on either side; 0 if it has none."""
        gaps = jnp.minimum(abs(values - self.lower), abs(values - self.upper))
        return jnp.where(jnp.isfinite(gaps), gaps, 0)

    def leave_no_value(self) -> Any:
        """Return whether limits that were traced hold NaN, or exclude every finite value."""
        return box.leave_no_value(self.lower, self.upper).any()
