"""The questions that an answer must pass before it is called converged."""
