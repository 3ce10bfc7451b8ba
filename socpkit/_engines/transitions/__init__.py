"""One time step of a problem, with its vector-Jacobian product.

`base.py` defines the interface, `Transition`, which is all that the passes and the solvers know of a problem's
dynamics. `sde.py` builds one from a scheme and the problem's jumps. It leaves the scheme's own step to a subclass:
`stepwise.py` runs that in NumPy, and the compiled engine runs it as one kernel.
"""
