"""Formulas for beta in d+ = -P g+ + beta d, on shared inner products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.checks import Number

MOST_DAI_LIAO_T = 100  # as a multiple of the curvature along the last step


class Products(NamedTuple):
    """These are the inner products of the gradient g, the old one h, y = g - h and the old d.

    Every vector is divided by ``scale``, which leaves all but one formula unchanged.
    With a preconditioner P, products of two gradients have P between them, and ``dd``
    has its inverse.
    """

    gg: jax.Array
    hh: jax.Array
    yg: jax.Array
    yy: jax.Array
    dg: jax.Array
    dh: jax.Array
    dy: jax.Array
    dd: jax.Array
    alpha: jax.Array  # the last step is alpha d
    scale: jax.Array


def _untruncated(p: Products, theta: Number) -> jax.Array:
    """Return (1.3), which has theta = 2."""
    return (p.yg - jnp.asarray(theta, p.yy.dtype) * p.yy * (p.dg / p.dy)) / p.dy


def hager_zhang(p: Products, theta: Number, eta: Number) -> jax.Array:
    """Return the authors' 2013 rule, whose lower bound does not depend on the scale of f."""
    return jnp.maximum(_untruncated(p, theta), jnp.asarray(eta, p.dd.dtype) * p.dh / p.dd)


def hager_zhang_2005(p: Products, eta: Number) -> jax.Array:
    """Return (1.6). With eta = 0 the bound is minus infinity."""
    old_norm = jnp.sqrt(p.hh) * p.scale
    bound = -1 / (jnp.sqrt(p.dd) * p.scale * jnp.minimum(jnp.asarray(eta, p.dd.dtype), old_norm))
    return jnp.maximum(_untruncated(p, 2.0), bound)


def perry_shanno(p: Products) -> jax.Array:
    """Return the part of (1.4) along d. The direction has a third term, along y."""
    return _untruncated(p, 2.0)


def hestenes_stiefel(p: Products) -> jax.Array:
    return p.yg / p.dy


def fletcher_reeves(p: Products) -> jax.Array:
    return p.gg / p.hh


def polak_ribiere_plus(p: Products) -> jax.Array:
    """This is the paper's PRP+."""
    return jnp.maximum(p.yg / p.hh, 0)


def dai_yuan(p: Products) -> jax.Array:
    """This is the paper's CGDY."""
    return p.gg / p.dy


def dai_yuan_hybrid(p: Products) -> jax.Array:
    """This is the paper's DYHS."""
    return jnp.maximum(jnp.minimum(hestenes_stiefel(p), dai_yuan(p)), 0)


def dai_liao(p: Products, t: Number) -> jax.Array:
    """Return (1.7). t has the units of curvature, so it is capped where f is far flatter than t."""
    weight = jnp.minimum(jnp.asarray(t, p.dg.dtype) * p.alpha, MOST_DAI_LIAO_T * p.yy / p.dy)
    return (p.yg - weight * p.dg) / p.dy
