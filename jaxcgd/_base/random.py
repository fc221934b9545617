"""Fixed pseudo-random vectors, for sampling a Hessian.

They come from a hash of each element's position: no key is needed, they cost no memory,
and every device computes its own shard.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base.trees import Tree


def times_random(tree: Tree, seed: jax.Array | int) -> Tree:
    """Multiply each real number of ``tree`` by a random sign and a random factor from 0.5 to 1.5.

    Plain signs would often cancel exactly.
    """
    leaves, structure = jax.tree.flatten(tree)

    def perturbed(leaf: jax.Array, stream: int) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            return lax.complex(perturbed(leaf.real, stream), perturbed(leaf.imag, stream + 1))
        return leaf * _factors(leaf.shape, stream, seed).astype(leaf.dtype)

    return jax.tree.unflatten(structure, [perturbed(a, 2 * k) for k, a in enumerate(leaves)])


def _factors(shape: tuple[int, ...], stream: int, seed: jax.Array | int) -> jax.Array:
    bits = jnp.asarray(seed).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    bits = lax.broadcast(bits + np.uint32((stream + 1) * 0x632BE5AB % 2**32), shape)
    for axis in range(len(shape)):
        bits = bits * np.uint32(0x01000193) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser
        bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(multiplier)
    uniform = (bits >> np.uint32(8)).astype(jnp.float32) * 2.0**-23 - 1
    return uniform + jnp.where(uniform < 0, np.float32(-0.5), np.float32(0.5))
