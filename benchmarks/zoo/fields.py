"""Particles and images."""

import jax.numpy as jnp
import numpy as np
from sklearn import datasets


def _squared_distances(points):
    first, second = np.triu_indices(len(points), 1)
    return jnp.sum((points[first] - points[second]) ** 2, axis=1)


def lennard_jones():
    def energy(points):
        attraction = _squared_distances(points) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    lattice = 1.1 * np.indices((4, 4, 3)).reshape(3, -1).T
    return energy, jnp.asarray(lattice + np.random.default_rng(0).normal(0, 0.08, lattice.shape))


def thomson():
    def energy(points):
        on_sphere = points / jnp.linalg.norm(points, axis=1, keepdims=True)
        return jnp.sum(_squared_distances(on_sphere) ** -0.5)

    return energy, jnp.asarray(np.random.default_rng(0).normal(size=(80, 3)))


def ion_crystal():
    stiffness = np.array([1.0, 2.3, 6.0])

    def energy(points):
        return jnp.sum(stiffness * points**2) / 2 + jnp.sum(_squared_distances(points) ** -0.5)

    return energy, jnp.asarray(np.random.default_rng(0).uniform(-3, 3, (60, 3)))


def _photograph(side, stride=1):
    image = datasets.load_sample_image("china.jpg").mean(axis=2)
    return image[100::stride, 100::stride][:side, :side]


def _variation(image, softness):
    down, across = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
    return jnp.sum(jnp.sqrt(down**2 + across**2 + softness**2))


def denoising():
    noisy = _photograph(96) + np.random.default_rng(0).normal(0, 20, (96, 96))
    return lambda u: jnp.sum((u - noisy) ** 2) / 2 + 15 * _variation(u, 1.0), jnp.asarray(noisy)


def deblurring():
    def blurred(image):
        for axis in (0, 1):
            image = sum(jnp.roll(image, shift, axis) for shift in range(-2, 3)) / 5
        return image

    seen = blurred(_photograph(316)) + np.random.default_rng(0).normal(0, 3, (316, 316))
    return lambda u: jnp.sum((blurred(u) - seen) ** 2) / 2 + _variation(u, 3.0), seen


def tomography():
    pixels = np.indices((32, 32)).reshape(2, -1) - 15.5
    angles = np.linspace(0, np.pi, 16, endpoint=False)
    offsets = np.column_stack([np.cos(angles), np.sin(angles)]) @ pixels
    rays = np.maximum(1 - np.abs(offsets[:, None] - np.arange(-20, 20)[:, None]), 0).reshape(
        -1, 1024
    )
    counts = np.random.default_rng(0).poisson(
        1e4 * np.exp(-rays @ _photograph(32, 8).ravel() / 2e3)
    )

    def loss(density):
        depth = rays @ density.ravel()
        return jnp.mean(1e4 * jnp.exp(-depth) + counts * depth) + _variation(density, 0.01) / 10

    return loss, jnp.zeros((32, 32))
