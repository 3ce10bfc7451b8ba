"""The measurements on which the checks of an answer rest. They compute evidence, and the checks decide what follows.

- `nearby.py` looks for a better control, among those that `neighbourhoods.py` describes.
- `replay.py` estimates the error of the time steps from a run on shorter ones, which `split_steps.py` makes.
- Shorter steps cannot show everything. `overshoot.py` finds bounds that are passed between the times of the grid.
  `transients.py`, `jump_transients.py` and `fast_noise.py` find what the exponential scheme's long steps miss.
- `step_error.py` combines these into a test for gross errors.
"""
