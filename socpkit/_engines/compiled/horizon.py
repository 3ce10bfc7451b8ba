"""All the steps of a compiled SDE as one program: the policy, the jumps, the scheme's step and the path constraint.

A program takes a tile of paths through every step while it is in the cache, and shares the tiles among the cores.
The forward pass keeps only the states and the controls. The backward pass takes each step again from those, which costs
less than fetching its intermediate values from memory would.

This is the loop of `sampled/passes.py` around `SdeTransition.step`, on the same kernels. Shapes are those of
`Transition`: there are n states, m controls and k constraints on totals, and paths run along the last axis.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.compiled import CompiledPolicy
from socpkit._core.types import Array
from socpkit._engines.compiled.evaluator import CompiledEvaluator
from socpkit._engines.compiled.routines import Routines
from socpkit._engines.compiled.traces import START, STOP
from socpkit._engines.noise.arrivals import Arrivals
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.transitions.base import PathWeights, Trajectory, Transition, WholeHorizon
from socpkit._kernels.programs import Buffer, Program

_SETS_PER_PASS = 2  # of weights: a second adds a third to the time of a pass, and more would be slow to compile


class _JumpOperations:
    """The arrivals at one end of every step, as operations of one program."""

    def __init__(self, program: Program, routines: Routines, arrivals: Arrivals, end: int) -> None:
        """`end` is `START` or `STOP`."""
        self._program = program
        self._routines = routines
        self._end = end
        sides, ranks = arrivals.sides_and_ranks
        own = np.flatnonzero(sides % 2 == end)
        self._batches = program.batches(sides[own] // 2, arrivals.paths[own], ranks[own])
        self._sizes = arrivals.sizes[:, own[self._batches.order]]
        self._states_before = np.empty((routines.traces.model.n, len(own)))  # of each arrival

    def write_forward(self, states: Buffer, controls: Buffer) -> None:
        """Apply the jumps to the states, in place."""
        program = self._program
        with program.each_batch(self._batches):
            own_states = program.gather(states)
            program.store(own_states, self._states_before)
            point = (own_states, program.gather(controls), program.load(self._sizes))
            program.add(program.apply(*self._routines.term("jump", self._end), *point), own_states)
            program.scatter(own_states, states)

    def write_backward(self, controls: Buffer, adjoints: list[Buffer]) -> None:
        """Carry each adjoint, of n + m entries, back over the jumps that `write_forward` applied, in place."""
        program = self._program
        vjp = self._routines.terms_vjp("jump", moment=self._end)
        n = len(self._states_before)
        with program.each_batch(self._batches, reverse=True):
            point = (program.load(self._states_before), program.gather(controls), program.load(self._sizes))
            for adjoint in adjoints:
                own_adjoint = program.gather(adjoint)
                program.add(program.apply(*vjp, *point, own_adjoint.part(0, n)), own_adjoint)
                program.scatter(own_adjoint, adjoint)


class _BlockProgram(NamedTuple):
    """A program under construction for one block of paths, and that block's noise."""

    program: Program
    noise: list[Array]
    jumps: dict[int, _JumpOperations]  # at `START` and at `STOP`. It is empty if the model has none

    def load_noise(self) -> list[Buffer]:
        return [self.program.load(array) for array in self.noise]


class _BackwardInputs(NamedTuple):
    """What the backward pass reads at each step."""

    states: Buffer  # at its start
    controls: Buffer
    next_states: Array  # (steps, n, paths), which only a path constraint needs
    path_weights: dict[int, Array]  # as in `PathWeights.by_end`


class CompiledHorizon(WholeHorizon):
    """The passes over a block of paths as programs."""

    def __init__(self, transition: Transition, evaluator: CompiledEvaluator) -> None:
        self._transition = transition
        self._evaluator = evaluator
        self._routines = evaluator.routines
        self._model = transition.model

    def run(
        self, controls: Array | CompiledPolicy, noise: NoiseBlock, totals: Array, trajectory: Trajectory | None
    ) -> tuple[Array, Array]:
        model = self._model
        block = self._start_program(noise, controls)
        program = block.program
        states = program.load(np.asarray(noise.start, dtype=float))
        running_totals = program.load(totals)
        with program.each_step():
            if isinstance(controls, CompiledPolicy):
                step_controls = controls.write_controls(program, states)
            else:
                step_controls = program.load(controls)
            if trajectory is not None:
                program.store(states, trajectory.states[:-1])
                if isinstance(controls, CompiledPolicy):
                    program.store(step_controls, trajectory.controls)

            if block.jumps:
                block.jumps[START].write_forward(states, step_controls)
            results = program.apply(*self._routines.step(), states, step_controls, *block.load_noise(), running_totals)
            program.copy(results.part(0, model.n), states)
            program.copy(results.part(model.n), running_totals)
            if block.jumps:
                block.jumps[STOP].write_forward(states, step_controls)

        final_states = np.empty((model.n, noise.paths)) if trajectory is None else trajectory.states[-1]
        final_controls = np.empty((model.m, noise.paths))
        program.store(states, final_states)
        program.store(step_controls, final_controls)
        program.store(running_totals, totals)
        program.run()
        if trajectory is not None and not isinstance(controls, CompiledPolicy):
            trajectory.controls[:] = controls
        return final_states, final_controls

    def gradients(self, trajectory: Trajectory, noise: NoiseBlock, weights: PathWeights) -> Array:
        def gradients_at(controls: Array) -> Array:
            if controls is trajectory.controls:
                return self._schedule_gradients(trajectory, noise, weights)
            # The controls were moved off a kink, so the states must follow them.
            moved = Trajectory(trajectory.states, np.empty(controls.shape))
            self.run(controls, noise, np.zeros((1 + self._model.k, noise.paths)), moved)
            return self._schedule_gradients(moved, noise, weights)

        return self._evaluator.around_kinks(gradients_at, trajectory.controls)

    def pull(self, policy: CompiledPolicy, trajectory: Trajectory, noise: NoiseBlock, weights: PathWeights) -> None:
        assert policy.tape is not None
        n = self._model.n
        block = self._start_program(noise, policy)
        program = block.program
        (final_adjoint,) = self._final_adjoints(trajectory, weights.totals)
        costate = program.load(final_adjoint)
        total_weights = program.load(weights.totals[0])
        with program.each_step(reverse=True):
            states = program.load(trajectory.states[:-1])
            unclipped, pull = policy.tape.write_controls_and_pull(program, states)
            controls = policy.write_clipping(program, unclipped)
            step = _BackwardInputs(states, controls, trajectory.states[1:], weights.by_end)
            (adjoint,) = self._write_step_vjp(block, step, [costate], [total_weights])
            program.copy(adjoint.part(0, n), costate)
            program.add(pull(adjoint.part(n)), costate)
        program.run()

    def _start_program(self, noise: NoiseBlock, controls: Array | CompiledPolicy) -> _BlockProgram:
        step = self._routines.step().kernel.function
        width = step.inputs + len(step.outputs)
        if isinstance(controls, CompiledPolicy):
            width = max(width, controls.width)
        program = Program(noise.paths, self._transition.clock.steps, width)
        jumps = {}
        if noise.arrivals is not None and len(noise.arrivals.times) > 0:
            jumps = {end: _JumpOperations(program, self._routines, noise.arrivals, end) for end in (START, STOP)}
        arrays = [noise.increments] if noise.extras is None else [noise.increments, noise.extras]
        return _BlockProgram(program, arrays, jumps)

    def _final_adjoints(self, trajectory: Trajectory, total_weights: Array) -> Array:
        """Return the gradients `(r, n, paths)` of the terminal terms."""
        adjoints = self._transition.terminal_vjp(trajectory.states[-1], trajectory.controls[-1], total_weights)
        return adjoints[:, : self._model.n]

    def _schedule_gradients(self, trajectory: Trajectory, noise: NoiseBlock, weights: PathWeights) -> Array:
        """Return the gradients `(r, steps, m, 1)`, from a backward pass for a few sets of weights at a time."""
        n = self._model.n
        set_count = len(weights.totals)
        sets_per_pass = min(set_count, _SETS_PER_PASS)
        final_adjoints = self._final_adjoints(trajectory, weights.totals)
        gradients = np.empty((set_count, *trajectory.controls.shape))
        for first in range(0, set_count, sets_per_pass):
            # An odd last set goes twice, which saves compiling another kernel.
            chosen = [min(first + offset, set_count - 1) for offset in range(sets_per_pass)]
            block = self._start_program(noise, trajectory.controls)
            program = block.program
            costates = [program.load(final_adjoints[index]) for index in chosen]
            total_weights = [program.load(weights.totals[index]) for index in chosen]
            with program.each_step(reverse=True):
                states = program.load(trajectory.states[:-1])
                path_weights = weights.by_end if first == 0 else {}
                step = _BackwardInputs(states, program.load(trajectory.controls), trajectory.states[1:], path_weights)
                adjoints = self._write_step_vjp(block, step, costates, total_weights)
                sums = [program.sum_products(adjoint.part(n), program.ones) for adjoint in adjoints]
                for adjoint, costate in zip(adjoints, costates, strict=True):
                    program.copy(adjoint.part(0, n), costate)
            program.run()
            gradients[chosen] = [each.total() for each in sums]
        return gradients

    def _write_step_vjp(
        self, block: _BlockProgram, step: _BackwardInputs, costates: list[Buffer], total_weights: list[Buffer]
    ) -> list[Buffer]:
        """Return the adjoint at the step's start, of n + m entries, for each of the `costates` at its end.

        The first also takes in the path constraint.
        """
        program = block.program
        n = self._model.n
        size = n + self._model.m
        noise = block.load_noise()
        scheme_states = self._write_jumps_again(block, step, noise) if block.jumps else step.states

        # A jump or a constraint at the end of the step gives the controls an adjoint there too.
        end_adjoints = []
        if block.jumps or STOP in step.path_weights:
            end_adjoints = [program.load(np.zeros((size, 1))) for _ in costates]
            for costate, end_adjoint in zip(costates, end_adjoints, strict=True):
                program.copy(costate, end_adjoint.part(0, n))
            self._write_end_vjp(block, step, STOP, end_adjoints)
            costates = [end_adjoint.part(0, n) for end_adjoint in end_adjoints]

        each_set = [buffer for pair in zip(costates, total_weights, strict=True) for buffer in pair]
        vjp = self._routines.step_vjp(sets=len(costates))
        results = program.apply(*vjp, scheme_states, step.controls, *noise, *each_set)
        adjoints = [results.part(start, start + size) for start in range(0, results.entries, size)]
        for end_adjoint, adjoint in zip(end_adjoints, adjoints, strict=False):
            program.add(end_adjoint.part(n), adjoint.part(n))
        self._write_end_vjp(block, step, START, adjoints)
        return adjoints

    def _write_jumps_again(self, block: _BlockProgram, step: _BackwardInputs, noise: list[Buffer]) -> Buffer:
        """Take the step again, so that each jump knows the states before it. Return the scheme's first states."""
        program = block.program
        n = self._model.n
        scheme_states = program.copy(step.states, program.buffer(n))
        block.jumps[START].write_forward(scheme_states, step.controls)
        unread_totals = program.load(np.zeros((1 + self._model.k, 1)))
        results = program.apply(*self._routines.step(), scheme_states, step.controls, *noise, unread_totals)
        block.jumps[STOP].write_forward(results.part(0, n), step.controls)
        return scheme_states

    def _write_end_vjp(self, block: _BlockProgram, step: _BackwardInputs, end: int, adjoints: list[Buffer]) -> None:
        """Carry the adjoints back over the jumps and the path constraint at `START` or `STOP`, in place.

        The constraint holds before the jumps at the start of a step, and after those at its end.
        """
        program = block.program
        if block.jumps and end == START:
            block.jumps[START].write_backward(step.controls, adjoints)
        if end in step.path_weights:
            states = step.states if end == START else program.load(step.next_states)
            vjp = self._routines.terms_vjp("path_constraint", moment=end)
            program.add(program.apply(*vjp, states, step.controls, program.load(step.path_weights[end])), adjoints[0])
        if block.jumps and end == STOP:
            block.jumps[STOP].write_backward(step.controls, adjoints)
