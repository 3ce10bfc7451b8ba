"""The way into the compiled engine: trace the model, check the traces, and choose how to run them."""

from collections.abc import Sequence

import attrs
import numpy as np

from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.compiled.fused import FusedSample
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.sample import CompiledSample, give_way
from socpkit._engines.compiled.traces import Traces
from socpkit._engines.numpy.pilot import Pilot
from socpkit._kernels import machine
from socpkit.problems._checked import Model

_MOST_FUSED = 1200  # entries of the matrices of a step: with more, BLAS multiplies by them faster than a kernel does


def compiled_sample(model: Model, found: Pilot, rules: Sequence[Rule] = ()) -> Sample | None:
    """`None` where the NumPy engine is to run. The traces are checked near the pilot's paths, and on the rules'.

    A sample for those `rules` only runs forward, so its derivatives go unchecked.
    """
    if (sampling := found.sampling).engine == "numpy":
        return None
    try:
        if obstacle := machine.obstacle():
            raise Refusal(f"{obstacle}. Install llvmlite again.")
        points = np.hstack([x for _, x in found.samples])
        sample = _sample(Traces.of(model, sampling.clock, points), sampling, found.scale)
        sample.traces.check_start(points, int(sample.noise.edges[1]), slopes=not rules)
        for rule in rules:
            sample.traces.check_paths(attrs.evolve(sample, sampling=sampling.rehearsal).paths(rule), slopes=False)
    except Refusal as refusal:
        give_way(sampling, refusal)
        return None
    return sample


def _sample(traces: Traces, sampling: Sampling, scale: Array) -> CompiledSample:
    reads, zero = traces.reads("diffusion")
    diffuses = not zero or sampling.stream is not Stream.SOLVE  # a simulation gives as many paths as it was asked for
    fields = traces.model, sampling, scale, reads, diffuses, traces.points, None, _sample
    sample: CompiledSample = FusedSample(*fields)
    if sample.flows and (2 + sample.scheme.kernels) * traces.model.n**2 > _MOST_FUSED:
        sample = CompiledSample(*fields)
    sample.build(traces)
    return sample
