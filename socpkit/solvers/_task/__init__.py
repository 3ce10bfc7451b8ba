"""The contract between a solver and the rest of the package.

`Solver` is what an algorithm implements, and `Task` is all that it gets: the problem on fixed noise, with checked
methods to run it forward and backward. A built-in solver has no more than that, so a plug-in can do whatever it does.
"""
