"""Guess a model's structure, which makes its differences cheap."""

from typing import NamedTuple

import attrs

from socpkit._core.types import Array
from socpkit._engines.differences import Domain
from socpkit._engines.numpy.pilot import Pilot
from socpkit._engines.numpy.term import Term
from socpkit.problems._checked import Model


class Survey(NamedTuple):
    terms: dict[str, Term]
    scale: Array  # (n + m,)
    noiseless: bool  # a shortcut, verified like those of the terms

    def distrusting(self, names: set[str]) -> "Survey":
        """Without the shortcuts of the named terms."""
        terms = {name: term.without_shortcuts() if name in names else term for name, term in self.terms.items()}
        return Survey(terms, self.scale, self.noiseless and "diffusion" not in names)


def survey(model: Model, found: Pilot, derivatives: bool = True) -> Survey:
    """The model's terms, with their shortcuts guessed. Simulation alone needs no `derivatives`."""
    (scale, samples, _), domain = found, Domain.of(model, found.scale)
    terms = {name: Term.of(model, name, domain) for name in model.methods}
    if not derivatives:
        terms["diffusion"] = attrs.evolve(terms["diffusion"], pattern=terms["diffusion"].studied(samples).pattern)
        return Survey(terms, scale, False)
    terms = {name: term.studied(samples) for name, term in terms.items()}
    return Survey(terms, scale, not any(model.diffusion(t, x).any() for t, x in samples))
