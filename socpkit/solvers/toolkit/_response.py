"""From the sampling errors of the constraints to those of their multipliers.

Let the best control for multipliers μ have the constraints c(μ), and let the *response* be R = -∂c/∂μ. A solver moves
μ until its estimate of c lies on the bounds. So an error e in that estimate puts an error R⁻¹ e in the multipliers.
Only the constraints that may bind take part, since the others keep a multiplier of zero.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.constraints import Constraints

_BINDING_ERRORS = 2  # a constraint with a slack of more standard errors would bind on about one sample in forty
_ROUNDING = 1e-12  # of a constraint's size: mirrored paths or control variates may leave so small an error
_DEPENDENT = 1e-9  # a response with a unit diagonal is singular in a direction where it is smaller than this


def may_bind(
    constraints: Constraints, values: Array, multiplier: Array, errors: Array, sizes: Array | float = 0.0
) -> Array:
    """Return which constraints are active, or are slack by so little that they might be active on other paths.

    Parameters
    ----------
    constraints : Constraints
        Their bounds.
    values, multiplier, errors : ndarray, shape (k + rows,)
        Their values, their multipliers, and the standard errors of their values.
    sizes : ndarray of shape (k + rows,), optional
        Their typical sizes, by which a standard error that is only rounding is told from a real one.

    Returns
    -------
    ndarray of bool, shape (k + rows,)
    """
    slack = np.minimum(constraints.upper - values, values - constraints.lower)
    return (multiplier != 0) | ((slack < _BINDING_ERRORS * errors) & (errors > _ROUNDING * sizes))


def inverse_response(response: Array, binds: Array) -> Array:
    """Return the matrix that turns errors in the constraints into errors in their multipliers.

    Parameters
    ----------
    response : ndarray, shape (k, k)
        Entry (i, j) is how far constraint i falls when multiplier j rises by 1, and the control follows.
    binds : ndarray of bool, shape (k,)
        Which constraints take part, as from `may_bind`.

    Returns
    -------
    ndarray, shape (k, k)
        It is zero in the rows and columns of the others. The row of a constraint that does not respond to its own
        multiplier is NaN, since nothing then fixes that multiplier.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.solvers import toolkit
    >>> toolkit.inverse_response(np.array([[4.0, 1.0], [1.0, 2.0]]), np.array([True, False])).tolist()
    [[0.25, 0.0], [0.0, 0.0]]
    """
    inverse = np.zeros(response.shape)
    responds = binds & (response.diagonal() > 0) & np.isfinite(response[:, binds]).all(axis=1)
    block = np.ix_(responds, responds)
    roots = np.sqrt(response.diagonal()[responds])
    units = np.outer(roots, roots)
    inverse[block] = np.linalg.pinv(response[block] / units, _DEPENDENT) / units
    inverse[binds & ~responds] = np.nan
    return inverse
