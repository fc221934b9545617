"""Physical and statistical energies with many local minima, from random starts.

Rules of the solver may be chosen on ``TUNING`` only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator


class Energy(NamedTuple):
    """``fun(x, data)`` is minimised. ``draw`` gives a start and its data."""

    fun: Callable[[jax.Array, Any], jax.Array]
    draw: Callable[[Generator], tuple[np.ndarray, Any]]


def _squared_distances(points: jax.Array, period: float | None = None) -> jax.Array:
    """Return them for each pair, once."""
    first, second = np.triu_indices(len(points), 1)
    gaps = points[first] - points[second]
    gaps = gaps if period is None else gaps - period * jnp.round(gaps / period)
    return jnp.sum(gaps**2, axis=1)


def _cloud(atoms: int) -> Callable[[Generator], tuple[np.ndarray, None]]:
    return lambda random: (0.6 * atoms ** (1 / 3) * random.uniform(-1, 1, (atoms, 3)), None)


def _pair_energy(squares: jax.Array) -> jax.Array:
    return 4 * (squares**-6 - squares**-3)


def lennard_jones(atoms: int) -> Energy:
    return Energy(lambda x, _: jnp.sum(_pair_energy(_squared_distances(x))), _cloud(atoms))


def morse(atoms: int) -> Energy:
    def fun(x, _):
        decay = jnp.exp(6 * (1 - jnp.sqrt(_squared_distances(x))))
        return jnp.sum(decay * (decay - 2))

    return Energy(fun, _cloud(atoms))


def bead_chain(beads: int) -> Energy:
    """Stiff bonds and angles, and Lennard-Jones forces between all other beads."""
    apart = np.subtract(*np.triu_indices(beads, 1)) < -2

    def fun(x, _):
        bonds = jnp.diff(x, axis=0)
        lengths = jnp.linalg.norm(bonds, axis=1)
        cosines = jnp.sum(bonds[1:] * bonds[:-1], axis=1) / (lengths[1:] * lengths[:-1])
        stiff = 100 * jnp.sum((lengths - 1) ** 2) + 10 * jnp.sum((cosines - 0.3) ** 2)
        return stiff + jnp.sum(_pair_energy(_squared_distances(x)[apart]))

    return Energy(fun, lambda random: (random.normal(0, 0.6, (beads, 3)).cumsum(axis=0), None))


def jammed_discs(discs: int) -> Energy:
    """Soft discs of two sizes that overfill a periodic square."""
    radii = np.where(np.arange(discs) % 2, 0.5, 0.7)
    side = (np.pi * np.sum(radii**2) / 0.92) ** 0.5
    contact = np.add(*(radii[k] for k in np.triu_indices(discs, 1)))

    def fun(x, _):
        return jnp.sum(jnp.maximum(1 - jnp.sqrt(_squared_distances(x, side)) / contact, 0) ** 2.5)

    return Energy(fun, lambda random: (random.uniform(0, side, (discs, 2)), None))


def charges_in_a_trap(charges: int) -> Energy:
    def fun(x, _):
        return jnp.sum(np.array([1, 1.5, 4]) * x**2) / 2 + jnp.sum(_squared_distances(x) ** -0.5)

    return Energy(fun, lambda random: (random.normal(size=(charges, 3)), None))


def phase_field(side: int) -> Energy:
    """A double well at each site, in a random field that pins the walls."""

    def fun(u, field):
        walls = sum(jnp.sum((u - jnp.roll(u, 1, axis)) ** 2) for axis in (0, 1))
        return walls + jnp.sum((u * u - 1) ** 2 - field * u)

    return Energy(fun, lambda random: tuple(0.5 * random.normal(size=(2, side, side))))


def spin_glass(side: int) -> Energy:
    def fun(angles, couplings):
        twists = jnp.stack([angles - jnp.roll(angles, 1, axis) for axis in (0, 1)])
        return -jnp.sum(couplings * jnp.cos(twists))

    def draw(random):
        return random.uniform(0, 2 * np.pi, (side, side)), random.normal(size=(2, side, side))

    return Energy(fun, draw)


def rubber_sheet(side: int) -> Energy:
    """A neo-Hookean mesh that hangs from one edge. Some triangles start nearly crushed."""
    rest = np.stack(np.mgrid[: side + 1, :side], axis=-1) * 1.0

    def fun(free, _):
        nodes, total = jnp.concatenate([rest[:1], free]), -0.01 * jnp.sum(free[..., 0])
        for corner in nodes[:-1, :-1], nodes[1:, 1:]:
            a, b = nodes[1:, :-1] - corner, nodes[:-1, 1:] - corner
            area = abs(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
            total += jnp.sum(a * a + b * b) / 2 + jnp.sum(5 * (area - 1) ** 2 + 1 / area)
        return total

    return Energy(
        fun, lambda random: (rest[1:] + random.uniform(-0.25, 0.25, rest[1:].shape), None)
    )


def spring_network(side: int) -> Energy:
    """A triangular mesh in space whose springs have random lengths, so that it buckles."""
    rest = np.stack([*np.mgrid[:side, :side], np.zeros((side, side))], axis=-1)

    def fun(x, lengths):
        corner = x[:-1, :-1]
        edges = jnp.stack([x[1:, :-1] - corner, x[:-1, 1:] - corner, x[1:, 1:] - corner])
        stretch = jnp.sum((jnp.linalg.norm(edges, axis=-1) - lengths) ** 2)
        return stretch + 0.01 * jnp.sum((x - rest) ** 2)

    def draw(random):
        lengths = np.sqrt([1, 1, 2])[:, None, None] * random.uniform(
            1, 1.3, (3, side - 1, side - 1)
        )
        return rest + random.normal(0, 0.3, rest.shape), lengths

    return Energy(fun, draw)


def _blobs(random: Generator, points: int, groups: int, dimensions: int) -> np.ndarray:
    centres = 5 * random.normal(size=(groups, dimensions))
    return centres[random.integers(groups, size=points)] + random.normal(
        0, 0.5, (points, dimensions)
    )


def stochastic_neighbours(points: int) -> Energy:
    """The loss of t-SNE, less the entropy of its data."""

    def fun(x, affinities):
        kernel = 1 / (1 + _squared_distances(x))
        return jnp.log(kernel.sum()) - affinities @ jnp.log(kernel)

    def draw(random):
        seen = random.normal(size=(points, 6))
        squares = np.sum((seen[:, None] - seen) ** 2, axis=-1) + np.diag(np.full(points, np.inf))
        near = np.asarray(jax.nn.softmax(-3 * squares / np.sort(squares)[:, 20:21]))
        affinities = (near + near.T)[np.triu_indices(points, 1)] / points
        return 1e-2 * random.normal(size=(points, 2)), affinities

    return Energy(fun, draw)


def sammon_map(points: int) -> Energy:
    def fun(x, distances):
        return jnp.sum((jnp.sqrt(_squared_distances(x)) - distances) ** 2 / distances)

    def draw(random):
        distances = np.sqrt(_squared_distances(_blobs(random, points, 5, 8)))
        return random.normal(size=(points, 2)), distances

    return Energy(fun, draw)


def gaussian_mixture(components: int, dimensions: int) -> Energy:
    """A row has a weight's logit, a width's logarithm and a mean, which starts on a datum."""

    def fun(p, seen):
        variances = jnp.exp(2 * p[:, 1]) + 1e-2
        squares = jnp.sum((seen[:, None] - p[:, 2:]) ** 2, axis=-1)
        logs = (
            jax.nn.log_softmax(p[:, 0])
            - (squares / variances + dimensions * jnp.log(variances)) / 2
        )
        return 5 - jnp.mean(jax.nn.logsumexp(logs, axis=1))

    def draw(random):
        seen = _blobs(random, 20 * components, components, dimensions)
        return np.c_[np.zeros((components, 2)), seen[:components]], seen

    return Energy(fun, draw)


def topics(documents: int, words: int, count: int) -> Energy:
    """Poisson counts whose rates are a product of two positive factors."""

    def fun(logs, counts):
        rates = jnp.exp(logs[:documents]) @ jnp.exp(logs[documents:]).T
        return jnp.sum(rates - counts * jnp.log(rates)) + jnp.sum(logs**2) / 2

    def draw(random):
        left, right = (random.gamma(0.7, size=(rows, count)) for rows in (documents, words))
        return random.normal(size=(documents + words, count)), 1.0 * random.poisson(left @ right.T)

    return Energy(fun, draw)


TUNING = {
    "13 Lennard-Jones atoms": lennard_jones(13),
    "38 Lennard-Jones atoms": lennard_jones(38),
    "120 Lennard-Jones atoms": lennard_jones(120),
    "a chain of 20 beads": bead_chain(20),
    "a chain of 40 beads": bead_chain(40),
    "100 jammed discs": jammed_discs(100),
    "a phase field": phase_field(70),
    "a rubber sheet": rubber_sheet(16),
    "t-SNE of 100 points": stochastic_neighbours(100),
    "a mixture of 10": gaussian_mixture(10, 3),
    "a mixture of 20": gaussian_mixture(20, 4),
}

HELD_OUT = {
    "25 Morse atoms": morse(25),
    "10 charges in a trap": charges_in_a_trap(10),
    "a spin glass": spin_glass(24),
    "a buckling mesh": spring_network(24),
    "Sammon's map of 80 points": sammon_map(80),
    "topics in word counts": topics(30, 40, 3),
}
