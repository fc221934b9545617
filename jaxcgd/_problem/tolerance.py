"""When a constraint counts as met."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import ROUNDINGS, Precision

MOST_WORTH = 10  # default gtols of the scale of f: what a violation may gain for f
# The needed tolerance is at most so many wanted ones, so an offset in x excuses only rounding.
MOST_LENIENCE = 100
NEARLY_MET = 1e-3  # of its terms
CLEARLY_UNMET = 10  # times a tolerance: a greater violation is no rounding error
LEAST_TERMS = 1e-3  # of a constraint's size, which stands in for terms that all tend to 0


def relative_tolerance(precision: Precision) -> float:
    """Return 1e-8 in float64, 1e-5 in float32 and about 1e-2 in half precision."""
    return min(max(1e-8, 84 * precision.eps), 2e-2)


class Tolerance(NamedTuple):
    """This is the tolerance of each constraint, in its own units."""

    needed: jax.Array  # for a success
    wanted: jax.Array  # as long as the rounds bring it nearer
    nearly: jax.Array  # for the point that a failure returns
    slight: jax.Array  # a smaller violation may be rounding error

    @classmethod
    def of(
        cls,
        precision: Precision,
        sizes: jax.Array,
        terms: jax.Array,
        free_terms: jax.Array,
        values: jax.Array,
        multipliers: jax.Array,
        fun_scale: jax.Array,
        xp: Any = jnp,
    ) -> "Tolerance":
        """Return the default: a share of a constraint's terms, and too little to be worth much.

        A constraint's ``terms`` are what a move by x itself does to it, and its size is what a
        large move does. The ``free_terms`` leave out the variables that are on a bound.
        """
        share, plain = relative_tolerance(precision), precision.default_gtol
        rounding = ROUNDINGS * precision.eps * xp.hypot(terms, values)
        least = xp.minimum(share * LEAST_TERMS * sizes, plain)
        needed = xp.maximum(share * free_terms, least)
        worth = MOST_WORTH * plain * fun_scale
        costly = (abs(multipliers) * needed > worth) & (fun_scale > 0)
        needed = xp.where(costly, worth / abs(multipliers), needed)
        wanted = xp.maximum(xp.minimum(needed, plain), rounding)
        nearly = wanted * max(NEARLY_MET / share, 1)
        return cls(
            xp.clip(needed, wanted, MOST_LENIENCE * wanted),
            wanted,
            nearly,
            CLEARLY_UNMET * xp.maximum(share * terms, wanted),
        )

    def unless(self, ctol: jax.Array | None) -> "Tolerance":
        """Return the caller's tolerance if there is one, and otherwise this."""
        if ctol is None:
            return self
        given = 0 * self.needed + ctol
        return self._replace(needed=given, wanted=given, nearly=self.nearly + given)
