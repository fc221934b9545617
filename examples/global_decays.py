"""Two lifetimes that all wavelengths of a noisy spectrum share, and the spectrum of each."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxcgd

TIMES, WAVELENGTHS = jnp.linspace(0, 10, 100), jnp.linspace(400, 700, 150)
LIFETIMES = jnp.array([0.5, 3.0])
SPECTRA = jnp.exp(-(((WAVELENGTHS[:, None] - jnp.array([500, 590])) / 60) ** 2))


def residuals(lifetimes: jax.Array, heights: jax.Array, seen: jax.Array) -> jax.Array:
    """Return those of one wavelength."""
    return heights @ jnp.exp(-TIMES / lifetimes[:, None]) - seen


clean = SPECTRA @ jnp.exp(-TIMES / LIFETIMES[:, None])
seen = clean + 0.1 * jax.random.normal(jax.random.key(0), clean.shape)
fit = jaxcgd.global_fit(residuals, jnp.array([1.0, 5.0]), jnp.ones_like(SPECTRA), seen)
(lifetimes, heights), (lifetime_errors, height_errors) = fit.x, fit.stderr
print(fit)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.pcolormesh(WAVELENGTHS, TIMES, seen.T)
left.set(xlabel="wavelength", ylabel="time", title="the data")
for k in range(2):
    label = f"lifetime {lifetimes[k]:.2f} ± {lifetime_errors[k]:.2f}"
    right.errorbar(WAVELENGTHS, heights[:, k], height_errors[:, k], fmt=".", label=label)
right.plot(WAVELENGTHS, SPECTRA, "k", linewidth=1)
right.set(xlabel="wavelength", ylabel="height", title="the fit, and the truth", ylim=(-0.3, 1.6))
right.legend(loc="upper center", ncols=2, frameon=False, fontsize=8)
figure.savefig("global_decays.png", dpi=100)
print("wrote global_decays.png")
