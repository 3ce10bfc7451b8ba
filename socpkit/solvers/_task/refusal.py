"""The words for constraints that cannot be met."""

import numpy as np

from socpkit._core.errors import InfeasibleError
from socpkit._core.types import Array
from socpkit._engines.base.sample import Sample

_NARROW = 0.02  # of a constraint's size: a miss that the time step could explain


def describe(sample: Sample, at: int) -> tuple[str, str]:
    """The name and the bounds of one of the k + rows constraints."""
    model, (side, column) = sample.model, divmod(at - sample.model.k, max(len(sample.model.path), 1))
    kind, place = ("constraints", at) if at < model.k else ("path", column)
    posed, stated = getattr(model, kind), getattr(model.stated or model, kind)
    when = "" if at < model.k else f" at t = {sample.times[sample.path.ticks[side]]:.4g}"
    why = f", for its chance to be {stated.text(place)}" * (posed.names[place] != stated.names[place])
    return repr(posed.names[place]) + when, posed.text(place) + why


def infeasible(sample: Sample, reached: Array, sizes: Array | None) -> InfeasibleError:
    """`reached` is `(k,)` or `(k + rows,)`. Of a path constraint, the worst time is named."""
    model, path = sample.model, sample.path
    nearest = reached.clip(*(ends[: len(reached)] for ends in sample.bounds))
    misses = np.abs(reached - nearest)
    shares = misses / (np.abs(reached) + np.abs(nearest) + 1e-300 if sizes is None else sizes)
    places = np.arange(model.k)
    if len(reached) > model.k:
        worst = path.by_side(misses[model.k :]).argmax(axis=0)
        places = np.r_[places, model.k + worst * path.columns + np.arange(path.columns)]
    lines = [
        "{} must be {}, ".format(*describe(sample, at))
        + f"and misses that by {misses[at]:.3g}: the nearest value reached is {reached[at]:.6g}"
        for at in places[shares[places] >= 1e-3 * shares[places].max()].tolist()
    ]
    boxed = np.isfinite([model.controls.lower, model.controls.upper]).any()
    cure = "Loosen the bounds on the constraints" + " or on the controls" * bool(boxed)
    narrow = " The miss is narrow, and may be the time step's error: use more steps." * bool(shares.max() < _NARROW)
    local = " If a control far from here does meet them, pass it as initial."
    blind = " A schedule cannot answer the noise, as a policy can: try feedback = True."
    blind *= bool(model.measures) and not model.settings.feedback and not sample.noiseless
    return InfeasibleError(f"The constraints cannot be met: {'; '.join(lines)}. {cure}.{narrow or blind or local}")
