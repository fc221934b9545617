"""The augmented Lagrangian that the steps minimise under constraints, and its local model.

It is f + |prices / roots|^2 / 2, in the shifted form of Powell and Rockafellar. A constraint's
price is its multiplier plus roots^2 times its distance beyond the limit, or 0 if that is slack.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcgd._base.box import is_held, violations
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.state import AdaptivePenalty, LocalModel, Settings

# The shares of a step that are tried, each as (first kink) ** power * factor. They are spread
# evenly in the logarithm from the whole step down to that kink, and then lie on either side of it.
_POWERS = np.r_[np.linspace(0, 1, 12), np.ones(10)]
_FACTORS = np.r_[np.ones(12), 1 + 0.25 ** np.arange(1, 5), 0.25 ** np.arange(0.5, 6)]


class ActiveSet(NamedTuple):
    """This holds the constraints taken to bind, and the penalty's curvature across them."""

    sides: Array  # 1 on an upper limit, -1 on a lower, and 0 otherwise
    prices: Array  # continued past 0 for one that is only expected to hold
    rows: Array  # their gradients times their roots; 0 for the others
    floor: Array  # the small part of that curvature's diagonal which the local model includes


class LocalMerit(NamedTuple):
    """This is the augmented Lagrangian near one point.

    Lengths and slopes are in the model's units.
    """

    xp: Namespace
    settings: Settings
    penalty: AdaptivePenalty
    own: LocalModel  # f with its slopes, the Lagrangian's Hessian, and the constraints

    @property
    def limits(self) -> Any:
        """Return the constraints' lower and upper limits."""
        return self.settings.limits

    def violations(self) -> Array:
        """Return how far each constraint is outside its limits."""
        lower, upper = self.limits
        return violations(lower, upper, self.own.constraints.values, self.xp.library)

    def rounding_errors(self) -> tuple[Array, Array]:
        """Return what rounding does to the constraints, and to the Lagrangian's slopes."""
        xp, own, eps = self.xp, self.own, self.settings.precision.eps
        (values, rows), x = own.constraints, abs(own.x / own.units)
        return eps * (xp.matmul(abs(rows), x) + abs(values)), eps * xp.matmul(abs(own.matrix), x)

    def lagrangian_slopes(self, multipliers: Array, of_f: int = 1) -> tuple[Array, Array, Array]:
        """Return the slopes, the sizes of their terms, and which are 0 because a bound holds."""
        xp, own, rows = self.xp, self.own, self.own.constraints.rows
        slopes, held = of_f * own.slopes + xp.matmul(multipliers, rows), np.zeros(own.x.shape, bool)
        if (bounds := self.settings.bounds) is not None:
            held = is_held(own.x, slopes, *bounds) | (bounds[0] >= bounds[1])
        terms = abs(own.slopes) + xp.matmul(abs(multipliers), abs(rows))
        return xp.where(held, 0, slopes), terms, held

    def spans(self, lengths: Array) -> Array:
        """Return a large move of each variable. For one at 0, the longest stands in."""
        xp, longest = self.xp, self.xp.max(lengths)
        spans = xp.where(lengths > 0, lengths, xp.where(longest > 0, longest, 1))
        if (bounds := self.settings.bounds) is not None:
            spans = xp.minimum(spans, bounds[1] - bounds[0])
        return spans / self.own.units

    def pressures(self, changes: Array = None) -> list[Array]:
        """Return the prices at the lower and at the upper limits, after each row of changes."""
        multipliers, roots = self.penalty.multipliers, self.penalty.roots
        gaps = [self.own.constraints.values - limit for limit in self.limits]
        if changes is not None:
            multipliers, roots = multipliers[None, :], roots[None, :]
            gaps = [gap[None, :] + changes for gap in gaps]
        return [multipliers + roots * (roots * gap) for gap in gaps]

    def prices(self, changes: Array = None) -> Array:
        """Return the constraints' prices here, or after each row of changes in their values."""
        below, above = self.pressures(changes)
        return self.xp.minimum(self.xp.maximum(above, 0), below)

    def local_model(self, expected: Array = 0) -> tuple[LocalModel, ActiveSet]:
        """Return the merit's model, whose matrix leaves out most of the penalty's curvature.

        So the damping and the estimates of rounding do not grow with the penalty. A constraint that
        is slack counts as holding if it is ``expected`` to have a price.
        """
        xp, own, roots, prices = self.xp, self.own, self.penalty.roots, self.prices()
        (values, rows), (below, above) = own.constraints, self.pressures()
        sides = xp.sign(xp.where(prices != 0, prices, expected))
        sides = xp.where((self.limits[0] == self.limits[1]) & (sides == 0), 1, sides)
        pressures = xp.compute_once(xp.where(sides > 0, above, xp.where(sides < 0, below, 0)))
        stiff_rows = xp.where(sides != 0, roots, 0)[:, None] * rows
        floor = xp.sum(stiff_rows * stiff_rows) / self.penalty.level
        model = own._replace(
            value=own.value + xp.sum((prices / roots) ** 2 / 2 + 0 * values),
            slopes=own.slopes + xp.matmul(pressures, rows),
            matrix=own.matrix + xp.as_diagonal(floor),
            constraints=None,
        )
        return model, ActiveSet(sides, pressures, stiff_rows, floor)

    def predicted_falls(self, moves: Array) -> tuple[Array, Array]:
        """Return the model's fall and its prices after each row, with the kinks at the limits."""
        xp, own, roots = self.xp, self.own, self.penalty.roots[None, :]
        changes = xp.matmul(moves, own.constraints.rows.T)
        before, after = self.prices()[None, :], self.prices(changes)
        # Where a price keeps its sign its change is known, with no cancellation.
        rises = xp.where(xp.sign(before) * after > 0, roots * changes, (after - before) / roots)
        slopes = own.slopes[None, :] + xp.matmul(moves, own.matrix) / 2
        return -xp.sum(slopes * moves, 1) - xp.sum(rises * (before + after) / roots, 1) / 2, after

    def search_path(self, step: Array, sides: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Return the model's best point along the projected step, its prices, and its share."""
        xp, own, bounds, eps = self.xp, self.own, self.settings.bounds, self.settings.precision.eps
        move, (below, above) = step * own.units, self.pressures()
        rates = self.penalty.roots**2 * xp.matmul(own.constraints.rows, step)
        kinks = xp.where(sides != 0, 1, -xp.where(rates > 0, above, below) / rates)
        if bounds is not None:
            down, up = (side - own.x for side in bounds)
            kinks = xp.concatenate([kinks, xp.where(move > 0, up, down) / move])
        kink = -xp.max(-xp.where(kinks > eps, xp.minimum(kinks * (1 + 4 * eps), 1), 1))
        shares = kink ** _POWERS.astype(step.dtype) * _FACTORS.astype(step.dtype)
        shares = xp.compute_once(xp.minimum(shares, 1))
        moves = shares[:, None] * move[None, :]
        if bounds is not None:
            moves = xp.minimum(xp.maximum(moves, down[None, :]), up[None, :])
        falls, prices = self.predicted_falls(moves / own.units[None, :])
        # The whole step is taken unless another is clearly better.
        falls = xp.where(np.arange(len(falls)) == 0, falls + noise, falls)
        falls = xp.where(falls == falls, falls, -np.inf)
        # JAX cannot compile an argmax of float64 once `enable_x64` has been left.
        places = np.arange(len(falls), dtype=np.int32)
        best = xp.where(falls == xp.max(falls), places, places[-1]).min()
        trial = own.x + (move := moves[best])
        if bounds is not None:
            trial = xp.where(move <= down, bounds[0], xp.where(move >= up, bounds[1], trial))
        return trial, prices[best], shares[best]
