"""A problem in discrete time on either engine.

- `transition` makes a `Transition` of its stages, `traced` compiles those stages, and `problem` is its sampled form.
- `derivatives` differentiates its methods for the gradient solvers, and `continuity` refuses a method that jumps.
- `expectation` chooses a rule of quadrature for a stage's shock.
- `euler_form` restates a stage roughly as a drift and a diffusion, for the probes that ask for those.
"""
