"""The array operations that Newton's loop is written in, by JAX and by NumPy."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import sizes, status, trees
from jaxcgd._base.trees import T
from jaxcgd._newton import cholesky
from jaxcgd._xla import fusion, packed_loop

Array: TypeAlias = Any  # of either library


class Namespace:
    """These are JAX's operations, for use inside a program. Any other name is that of ``library``.

    Reductions are over the first axis, unless another is given.
    """

    library: Any = jnp
    where = staticmethod(trees.select)
    choose = staticmethod(trees.where)  # between two trees
    inverse_root = staticmethod(cholesky.inverse_root)
    matmul = staticmethod(functools.partial(jnp.matmul, precision="highest"))
    compute_once = staticmethod(fusion.materialise)
    compute_together = staticmethod(fusion.materialise_scalars)
    while_loop = staticmethod(packed_loop.while_loop)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, function := getattr(self.library, name))
        return function

    def sum(self, array: Array, axis: int = 0) -> Array:
        return _written_out(lax.add, jnp.sum, array, axis)

    def max(self, array: Array) -> Array:
        """Return the greatest element."""
        return _written_out(lax.max, jnp.max, array)

    def any(self, flags: Array) -> Array:
        """Return whether any is true."""
        return _written_out(lax.bitwise_or, jnp.any, flags)

    def count(self, flags: Array) -> Array:
        """Return how many are true, as an int32."""
        return self.sum(flags.astype(np.int32)).astype(np.int32)

    def diagonal(self, matrix: Array) -> Array:
        """Return the diagonal of an array, or of a global fit's blocks."""
        if is_in_blocks(matrix):
            return matrix.diagonal()
        # jnp.diagonal is slower to compile.
        return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))

    def times(self, matrix: Array, vector: Array) -> Array:
        """Return the product with either kind of symmetric matrix."""
        return matrix.times(vector) if is_in_blocks(matrix) else self.sum(matrix * vector[:, None])

    def as_diagonal(self, vector: Array) -> Array:
        """Return the matrix with this diagonal."""
        return self.library.where(np.eye(len(vector), dtype=bool), vector[None, :], 0)

    def only_if(self, wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
        """Return ``compute()`` if that is wanted. Only NumPy saves the work if it is not."""
        return self.choose(wanted, compute(), otherwise)

    def first_that_holds(self, cases: list[tuple[Array, Any]], default: Any) -> Array:
        """Return the int32 code of the first case whose condition is true."""
        return status.first_that_holds(cases, default, self.where)


def is_in_blocks(matrix: Array) -> bool:
    """Return whether the matrix is the ``ArrowMatrix`` of a global fit."""
    return isinstance(matrix, tuple)


def _written_out(pairwise: Any, whole: Any, array: Array, axis: int = 0) -> Array:
    """Reduce a short axis term by term, so that it needs no kernel of its own."""
    if not 0 < array.shape[axis] <= sizes.WRITTEN_OUT:
        return whole(array, axis)
    terms = (lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis]))
    return functools.reduce(pairwise, terms)


class NumpyNamespace(Namespace):
    """These are the operations of ``Namespace`` on the host, where nothing has to be compiled."""

    library = np
    sum = staticmethod(np.add.reduce)  # type: ignore[assignment]
    max = staticmethod(np.maximum.reduce)  # type: ignore[assignment]
    any = staticmethod(np.logical_or.reduce)  # type: ignore[assignment]
    diagonal = staticmethod(np.ndarray.diagonal)  # type: ignore[assignment]
    matmul = staticmethod(np.matmul)
    compute_once = compute_together = staticmethod(lambda arrays: arrays)  # type: ignore[assignment]

    @staticmethod
    def where(condition: Array, a: Array, b: Array) -> Array:
        """Select as ``np.where`` does, which is slow for scalars and widens Python's numbers."""
        if condition.ndim:
            return np.where(condition, a, b)
        chosen, other = (a, b) if condition else (b, a)
        if type(chosen) not in (int, float):
            return chosen
        return np.full_like(other, chosen) if other.ndim else other.dtype.type(chosen)

    @staticmethod
    def choose(condition: Array, a: T, b: T) -> T:
        return a if condition else b

    def only_if(self, wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
        return compute() if wanted else otherwise

    @staticmethod
    def while_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T, value: Any) -> T:
        while going(start):
            start = body(start)
        return start

    @staticmethod
    def inverse_root(matrix: Array) -> Array:
        try:
            return np.tril(np.linalg.inv(np.linalg.cholesky(matrix)))
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)


TRACED, NUMPY = Namespace(), NumpyNamespace()
