"""Small problems as one flat vector, where the number of kernels sets the cost."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike

from jaxcgd._base import trees
from jaxcgd._base.trees import Tree


def sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """Return the sums of several arrays over their first axis, in one pass."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    totals = lax.reduce(terms, zeros, lambda a, b: tuple(map(operator.add, a, b)), (0,))
    return tuple(totals)


def is_sharded(leaf: jax.Array) -> bool:
    """Return whether the leaf's type is split over explicit mesh axes."""
    return any(axis is not None for axis in jax.typeof(leaf).sharding.spec)


def devices(tree: Tree) -> int:
    """Return the size of the mesh that the leaves live on.

    Inside ``shard_map`` there is one device.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return max([1, *(mesh.size for mesh in meshes if not mesh.are_all_axes_manual)])


def may_be_sharded(tree: Tree) -> bool:
    """With automatic mesh axes a type shows no more than this."""
    return devices(tree) > 1


def on_mesh(tree: Tree) -> Tree:
    """Replicate constants on the explicit mesh in use, since ``vmap`` cannot batch their types."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda a: (
            jax.sharding.reshard(a, PartitionSpec()) if jax.typeof(a).sharding.mesh.empty else a
        ),
        tree,
    )


def replicated(tree: Tree) -> Tree:
    """Return the tree with no leaf split over explicit axes."""

    def whole(leaf: jax.Array) -> jax.Array:
        return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))

    return jax.tree.map(lambda leaf: whole(leaf) if is_sharded(leaf) else leaf, tree)


def as_matrix(stack: jax.Array) -> jax.Array:
    """Return a row for each array in the stack."""
    return stack.reshape(stack.shape[0], math.prod(stack.shape[1:]))


def flatten(tree: Tree, dtype: DTypeLike, library: Any = jnp) -> Any:
    """Return all real unknowns in one replicated vector, of JAX or of NumPy."""
    parts = [library.zeros(0, dtype)]
    for leaf in jax.tree.leaves(tree):
        flat = library.ravel(replicated(leaf) if library is jnp else leaf)
        parts += [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
    return library.concatenate([part.astype(dtype) for part in parts])


def flatten_sizes(sizes: Tree, like: Tree, dtype: DTypeLike) -> jax.Array:
    """Flatten real ``sizes`` like ``flatten(like)``: a complex variable's comes twice."""
    both = jax.tree.map(lambda s, a: lax.complex(s, s) if jnp.iscomplexobj(a) else s, sizes, like)
    return flatten(both, dtype)


def unflatten(vector: Any, like: Tree) -> Tree:
    """Undo ``flatten``, in the vector's own library."""
    leaves, structure = jax.tree.flatten(like)
    on_host = isinstance(vector, np.ndarray)
    ends = np.cumsum([trees.size(leaf) for leaf in leaves], dtype=int)

    def rebuild(part: jax.Array, leaf: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            real, imaginary = part[: leaf.size], part[leaf.size :]
            part = real + 1j * imaginary if on_host else lax.complex(real, imaginary)
        part = part.reshape(leaf.shape).astype(leaf.dtype)
        if on_host or not is_sharded(leaf):
            return part
        return jax.sharding.reshard(part, jax.typeof(leaf).sharding)

    parts = (np if on_host else jnp).split(vector, ends[:-1])
    return jax.tree.unflatten(structure, map(rebuild, parts, leaves))
