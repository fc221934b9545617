"""A fit at every pixel of an image stack, with its errors: 102,400 solves under one `jax.vmap`.

The stack is synthetic, like a series of MRI echoes: each pixel's signal decays at its own rate.
The background is noise alone, and some of its fits have no minimiser. They hold nobody up.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcgd

SIDE = 320
times = np.linspace(0.01, 0.16, 16)  # seconds

x, y = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
tissue = x**2 + y**2 < 0.9
lesion = (x - 0.3) ** 2 + 2 * (y + 0.2) ** 2 < 0.08
true_height = tissue * (800 + 200 * x)
true_rate = np.where(lesion, 8, 20 + 5 * np.cos(8 * np.hypot(x, y)))
stack = true_height[..., None] * np.exp(-true_rate[..., None] * times)
stack += 10 * np.random.default_rng(0).normal(size=stack.shape)
stack[100, 40:280, 3] = np.nan  # a line that was lost in one image


def residuals(params, signal):
    return params["height"] * jnp.exp(-params["rate"] * times) - signal


def fit(signal):
    found = jaxcgd.least_squares(residuals, {"height": 500.0, "rate": 10.0}, (signal,), maxfev=200)
    return found.x, found.stderr, found.success, found.status


fit_all = jax.jit(jax.vmap(jax.vmap(fit))).lower(stack).compile()
began = time.perf_counter()
found, errors, success, status = jax.device_get(fit_all(stack))
print(f"{success.sum():,} of {success.size:,} fits solved in {time.perf_counter() - began:.1f} s")

figure, axes = plt.subplots(1, 4, figsize=(16, 3.5), layout="constrained")
for ax, (name, top) in zip(axes, {"height": 1000, "rate": 30}.items(), strict=False):
    figure.colorbar(ax.imshow(np.where(success, found[name], np.nan), vmin=0, vmax=top))
    ax.set_title(name)
figure.colorbar(axes[2].imshow(errors["rate"], vmin=0, vmax=1))
axes[2].set_title("standard error of the rate")
for code in np.unique(status[~success]):
    rows, columns = np.nonzero(~success & (status == code))
    label = f"{jaxcgd.Status(code).name}: {rows.size:,}"
    axes[3].scatter(columns, rows, s=1, label=label)
    print(label)
axes[3].set(title="failures", xlim=(0, SIDE), ylim=(SIDE, 0), aspect=1)
axes[3].legend(loc="center", frameon=False, markerscale=5, fontsize="small")
figure.savefig("pixel_fits.png", dpi=110)
print("wrote pixel_fits.png")
