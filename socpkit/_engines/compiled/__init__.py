"""The compiled engine, which records what the user's methods do, and runs that as vector code with exact derivatives.

A method becomes machine code in four stages:

1. *Record.* `recording` calls the method on `traced` arrays, which write each operation on a `tape`. `vocabulary`,
   `reductions` and `products` rewrite NumPy's many functions in the few that a tape knows, among them `operations`.
   Where NumPy has no hook, `substitution` makes a private copy of the method that calls `stand_ins`.
   `symbolic_time` lets one call serve all the times.
2. *Expand.* `expansion` turns the tape into a graph of scalar arithmetic for one path, by the rules in `elementwise`.
3. *Check.* `traces` holds the graphs of all the methods, and `agreement` compares them with the methods themselves.
4. *Assemble.* `routines` builds the kernels of a time step from the graphs. `fused` and `evaluator` run them
   a step at a time, and `horizon` runs all the steps in one call.

Any doubt on the way raises a `Refusal`. `engine` is the way in, and `problem` is the sampled problem.
"""
