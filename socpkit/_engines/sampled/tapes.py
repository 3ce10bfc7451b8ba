"""Backpropagate through a policy that has a backward pass of its own, such as a neural network.

`Task.backward` comes here. The solver gives a function that makes a `Tape` for a block of paths. The tape gives the
controls on the way forward. On the way back it gets the gradients in those controls, and sums up the gradients in its
own parameters. We run one tape on each block, and average what they have summed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from socpkit._controls.rules import Tape, TapeRule
from socpkit._core.types import Array
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.sampled.outcomes import Outcomes
from socpkit._engines.sampled.problem import SampledProblem, SumsToDifferentiate

MakeTape: TypeAlias = Callable[[Array], Tape]  # from a block's increments (steps, paths, d)


def backward_through_tapes(sample: SampledProblem, make_tape: MakeTape, factors: Array) -> tuple[Outcomes, list[Array]]:
    """Return the outcomes of all the paths, and the means over the paths of the tapes' sums.

    The backward pass is for the sum of the measures times the `factors` `(1 + k + rows,)`.
    """
    total_factors = factors[None, : 1 + sample.model.k]
    row_factors = factors[1 + sample.model.k :]

    # The slopes of a measure of risk depend on all the paths, so several blocks need a forward pass first.
    outcomes = None
    weights = None
    if sample.model.measures and len(sample.noise.blocks) > 1:
        outcomes = sample.joined_outcomes(sample.map_blocks(functools.partial(_forward, sample, make_tape)))
        weights = outcomes.backward_weights(total_factors, row_factors, sample.path_grid)

    work = functools.partial(_backward, sample, make_tape, SumsToDifferentiate(total_factors, row_factors, weights))
    block_outputs, block_sums = zip(*sample.map_blocks(work), strict=True)
    means = [np.sum(sums, axis=0) / sample.noise.paths for sums in zip(*block_sums, strict=True)]
    if outcomes is None:
        outcomes = sample.joined_outcomes(block_outputs)
    return outcomes, means


def _as_rule(sample: SampledProblem, make_tape: MakeTape, noise: NoiseBlock) -> TapeRule:
    return TapeRule(sample.clock, make_tape(noise.increments.swapaxes(1, 2)), sample.model.controls)


def _forward(sample: SampledProblem, make_tape: MakeTape, block: int) -> tuple[Array, Array]:
    """Return one block's outputs, and the weights of its paths."""
    noise = sample.noise_block(block)
    return sample.passes.outputs(_as_rule(sample, make_tape, noise), noise), noise.path_weights


def _backward(
    sample: SampledProblem, make_tape: MakeTape, wanted: SumsToDifferentiate, block: int
) -> tuple[tuple[Array, Array], Sequence[Array]]:
    """Return what `_forward` does, and the sums of the block's tape."""
    noise = sample.noise_block(block)
    rule = _as_rule(sample, make_tape, noise)
    result = sample.passes.backward(rule, noise, functools.partial(sample.block_weights, wanted, block, noise))
    return (result.outputs, noise.path_weights), rule.tape.sums()
