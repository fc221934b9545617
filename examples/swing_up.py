"""Optimal control by shooting: swing a pendulum upright by pushing its cart, with least effort.

The unknowns are the forces. A simulation gives the path, and constraints hold its end and keep
the cart on its track.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxcgd

# The upright pendulum magnifies rounding. In float32 a solve may end at the answer, unconfirmed.
jax.config.update("jax_enable_x64", True)

STEPS, DT = 50, 0.04
CART, BOB, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81
TRACK, STRONGEST = 0.5, 15.0
UPRIGHT = jnp.array([0, jnp.pi, 0, 0])  # position, angle, and their rates


def rates(state, force):
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (force + BOB * sin * (LENGTH * spin**2 + GRAVITY * cos)) / (CART + BOB * sin**2)
    return jnp.array([speed, spin, push, -(push * cos + GRAVITY * sin) / LENGTH])


def simulate(forces):
    def midpoint_step(state, force):
        state += DT * rates(state + DT / 2 * rates(state, force), force)
        return state, state

    return jax.lax.scan(midpoint_step, jnp.zeros(4), forces)[1]


def outcome(forces):
    path = simulate(forces)
    return {"end": path[-1], "positions": path[:, 0]}


def plan(start):
    limits = {"end": UPRIGHT, "positions": -TRACK}, {"end": UPRIGHT, "positions": TRACK}
    return jaxcgd.minimize(
        lambda forces: DT * forces @ forces,
        start,
        bounds=(-STRONGEST, STRONGEST),
        constraints=jaxcgd.Constraint(outcome, *limits),
    )


result = plan(jnp.ones(STEPS))
print(f"{result.message} Effort {result.fun:.1f}, violation {result.violation:.0e}.")

path, times = simulate(result.x), DT * jnp.arange(1, STEPS + 1)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for (position, angle, *_), time in zip(path.tolist(), times.tolist(), strict=True):
    rod = [position, position + LENGTH * jnp.sin(angle)], [0, -LENGTH * jnp.cos(angle)]
    left.plot(*rod, "-o", markevery=[1], color=plt.cm.viridis(time / (STEPS * DT)))
left.plot([-TRACK, TRACK], [0, 0], "k|-")
left.set(aspect="equal", title="the pendulum, from dark to light", xlabel="metres")
right.step(times, result.x)
right.set(title="the force on the cart", xlabel="seconds", ylabel="newtons")
figure.savefig("swing_up.png", dpi=100)
print("wrote swing_up.png")
