"""The Jacobian of a method that is affine or quadratic at one time, found once and used for every path."""

import functools

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.differences import Domain, jacobian
from socpkit.problems._method import Method

_BATCH_FLOATS = 2**15
_EXACT = 1e-7  # relative misfit below which a polynomial model of a method counts as exact


@attrs.frozen(eq=False)
class Expansion:
    """The Jacobian is slope + hessian @ x."""

    slope: Array  # (outputs, inputs)
    hessian: Array | None  # (outputs, inputs, inputs)

    @classmethod
    def of(cls, method: Method, domain: Domain, t: float, anchor: Array, degree: int) -> "Expansion":
        if degree == 1:
            return cls(jacobian(method, domain.for_polynomials, t, anchor)[..., 0], None)
        # One-sided differences at a bound would spoil the expansion, so the steps go only halfway there.
        up, down = domain.clip(anchor + domain.scale) - anchor, domain.clip(anchor - domain.scale) - anchor
        steps = np.where(up >= -down, up, down)[:, 0] / 2
        slopes = jacobian(method, domain.for_polynomials, t, np.hstack([anchor, anchor + np.diag(steps)]))
        change = slopes[..., 1:] - slopes[..., :1]
        change[np.abs(change) < 1e-10 * np.abs(slopes).max(axis=2, keepdims=True)] = 0
        hessian = change / np.where(steps == 0, 1, steps)
        return cls(slopes[..., 0] - hessian @ anchor[:, 0], hessian)

    def gives(self, x: Array, slopes: Array, rounding: Array) -> bool:
        """Whether it reproduces the Jacobians `(outputs, inputs, paths)` at x, but for their relative `rounding`."""
        predicted = self.slope[..., None] + (0 if self.hessian is None else self.hessian @ x)
        allowed = np.maximum(_EXACT, rounding) * np.abs(slopes).max(axis=2, keepdims=True)
        return bool(np.all(np.abs(predicted - slopes) <= allowed))

    @functools.cached_property
    def _varying(self) -> tuple[Array, Array, Array]:
        """For each entry of the Jacobian that varies: its output, its row of the Hessian, and a 1 at its input."""
        assert self.hessian is not None
        outputs, inputs = np.nonzero(self.hessian.any(axis=2))
        return outputs, self.hessian[outputs, inputs], np.eye(self.slope.shape[1])[:, inputs]

    def add_vjp(self, x: Array, weights: Array, out: Array, inputs: slice) -> None:
        """Add the products of `weights` `(r, outputs, paths or 1)` with the Jacobian to `out[:, inputs]`."""
        slope = self.slope[:, inputs].T
        if len(self.slope) == 1:
            out[:, inputs] += weights * (slope if self.hessian is None else np.dot(self.hessian[0, inputs], x) + slope)
            return
        out[:, inputs] += slope @ weights
        if self.hessian is not None:
            outputs, rows, gather = self._varying
            weights = np.broadcast_to(weights, (*weights.shape[:2], x.shape[1]))
            size = max(64, _BATCH_FLOATS // (len(weights) * len(rows) or 1))
            for start in range(0, x.shape[1], size):
                paths = slice(start, start + size)
                products = weights[..., paths].take(outputs, axis=1)
                products *= rows @ x[:, paths]
                out[:, inputs, paths] += gather[inputs] @ products
