"""`Growth` of `benchmarks/_endless.py`, by policy iteration in QuantEcon's `DiscreteDP`.

The states are 301 outputs, even in the logarithm, and the actions are 199 shares to consume. Both functions build their
arrays without a loop, and return the cost from an output of 1.
"""

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse

_LOG_OUTPUTS = np.linspace(-2, 1, 301)
_START = 200
_SHARES = np.linspace(0.005, 0.995, 199)
_HERMITE_NODES = 5


def _rewards_and_means() -> tuple[np.ndarray, np.ndarray]:
    """Return the reward and the mean logarithm of the next output, both `(states, actions)`."""
    return _LOG_OUTPUTS[:, None] + np.log(_SHARES), 0.4 * (_LOG_OUTPUTS[:, None] + np.log(1 - _SHARES))


def growth_dense() -> float:
    """Use the full array of chances `(states, actions, states)`, from the density of the shock."""
    rewards, means = _rewards_and_means()
    chances = _LOG_OUTPUTS - means[:, :, None]
    chances *= chances
    chances *= -0.5 / 0.1**2
    np.exp(chances, out=chances)
    chances /= chances.sum(axis=2, keepdims=True)
    return -float(DiscreteDP(rewards, chances, 0.96).solve("policy_iteration").v[_START])


def growth_sparse() -> float:
    """Use a sparse matrix with a row for each state and action, from Gauss–Hermite nodes and linear interpolation."""
    rewards, means = _rewards_and_means()
    count = len(_LOG_OUTPUTS)
    scores, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    positions = (means.reshape(-1, 1) + 0.1 * scores - _LOG_OUTPUTS[0]) / (_LOG_OUTPUTS[1] - _LOG_OUTPUTS[0])
    positions = positions.clip(0, count - 1)
    left = np.minimum(positions.astype(np.int32), count - 2)
    shares = positions - left
    entries = np.hstack([1 - shares, shares]) * np.tile(weights / weights.sum(), 2)
    row_starts = np.arange(0, entries.size + 1, entries.shape[1])
    chances = sparse.csr_matrix((entries.ravel(), np.hstack([left, left + 1]).ravel(), row_starts), (means.size, count))
    states, actions = np.indices(rewards.shape).reshape(2, -1)
    return -float(DiscreteDP(rewards.ravel(), chances, 0.96, states, actions).solve("policy_iteration").v[_START])
