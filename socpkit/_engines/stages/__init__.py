"""One stage of a problem at any states, controls and shocks, and the controls that its hard limits allow.

- `base` defines `Stages`, which `discrete` implements for discrete time and `continuous` for the steps of an SDE.
- `quadrature` has the rules for an expectation over a stage's shock.
- `dependence` finds which next states the controls and the shocks can reach.
- `feasible` works out the allowed controls, with the help of `viability` and the root finder in `intervals`.
- `failures` names the method that gives NaN.
- `projection` differentiates the move to the nearest allowed control, for the solvers that need gradients.
"""
