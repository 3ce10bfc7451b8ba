"""socpkit, with no derivatives supplied, beside the same sampled problem written for CasADi with IPOPT and for JAX
with SLSQP. All take the same time step on the same noise, and start from a control of zero.

The first solve includes building and compiling, but not imports. Peak memory is the whole process's, after that
solve. The pests have 20 states and 4 controls; the reactors have 12 and 3, exponentials and a mixing matrix. Each has
a binding constraint. Their errors are measured against JAX's solution on five times the steps and on other noise.
"""

from collections.abc import Iterator


def run(quick: bool) -> Iterator[str]:
    from benchmarks.peers._compare import compare  # it loads socpkit, which would count towards the peers' memory

    return compare(steps=6, paths=200, rounds=1) if quick else compare(steps=40, paths=2000, rounds=5)
