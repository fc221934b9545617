"""What rounding hides at one point, in the scale of its local model."""

from typing import NamedTuple

from jaxcgd._base.precision import Precision
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.state import LocalModel

MARGIN = 10  # a change must be so many times its rounding error to be believed
MOST_NOISE = 1e-4  # of f: a larger change is never put down to rounding
VANISHED = 100  # times what rounding x adds to f: a smaller f is as good as 0


def rounding_lifts(xp: Namespace, model: LocalModel, free: Array, precision: Precision) -> Array:
    """Return how far each variable lifts f above a minimum, once it is rounded."""
    ulps = _ulps(model, precision)
    return xp.where(free, abs(xp.diagonal(model.matrix)) * ulps * ulps / 2, 0)


def _ulps(model: LocalModel, precision: Precision) -> Array:
    return precision.point_eps * abs(model.x / model.units)


class Rounding(NamedTuple):
    """These are the changes of f that cannot be told from none."""

    by_variable: Array  # see rounding_lifts
    of_point: Array  # their sum
    by_slopes: Array  # the change to first order
    as_zero: Array  # a smaller value is as good as 0
    noise: Array  # in the value, with the margin

    def unseen(self, xp: Namespace, size: Array) -> Array:
        """Return the largest fall from a value of that size that is put down to rounding."""
        return xp.minimum(self.noise, MOST_NOISE * size) + MARGIN * self.of_point

    @classmethod
    def at(
        cls, xp: Namespace, model: LocalModel, free: Array, precision: Precision, fall: Array
    ) -> "Rounding":
        """Estimate the errors.

        A model's terms are rounded as x is, and their squares magnify that.
        """
        ulps, size = _ulps(model, precision), abs(model.value)
        by_variable = rounding_lifts(xp, model, free, precision)
        of_point, linear = xp.sum(by_variable), xp.sum(xp.where(free, abs(model.slopes) * ulps, 0))
        noise = precision.value_eps * size + xp.sqrt(of_point) * xp.sqrt(size) + of_point + linear
        # A value that started near underflow must be followed for as long as it has digits.
        as_zero = xp.maximum(
            xp.minimum(precision.eps**2 * fall, precision.underflow), precision.next_to_zero
        )
        return cls(
            by_variable, *xp.compute_together((of_point, linear, as_zero, MARGIN * noise + as_zero))
        )
