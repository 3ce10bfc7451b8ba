"""A guess at the structure of all a model's methods, from the points of a pilot run.

Each method becomes a `Term` with the *shortcuts* that hold at those points: its sparsity, and whether it is a
polynomial. They make its finite differences cheap. The NumPy engine builds its problem from a `Survey`, and drops the
shortcuts of any term for which a later audit finds them false.
"""

from typing import NamedTuple

import attrs

from socpkit._core.types import Array
from socpkit._engines.differences import Domain
from socpkit._engines.numpy.pilot import Pilot
from socpkit._engines.numpy.term import Term
from socpkit.problems._checked import Model


class Survey(NamedTuple):
    """The guessed structure of a model with n states and m controls."""

    terms: dict[str, Term]  # by the name of the method
    scale: Array  # (n + m,): the typical size of each state and control
    noiseless: bool  # whether the diffusion seems to be zero, which is a shortcut too

    def distrusting(self, names: set[str]) -> "Survey":
        """Return the survey without the shortcuts of the named terms."""
        terms = {name: term.without_shortcuts() if name in names else term for name, term in self.terms.items()}
        return Survey(terms, self.scale, self.noiseless and "diffusion" not in names)


def survey(model: Model, pilot_run: Pilot, derivatives: bool = True) -> Survey:
    """Return the model's terms with their shortcuts. Without `derivatives`, only the diffusion's pattern is guessed."""
    samples = pilot_run.samples
    domain = Domain.of(model, pilot_run.scale)
    terms = {name: Term.of(model, name, domain) for name in model.methods}
    if not derivatives:
        diffusion = terms["diffusion"]
        terms["diffusion"] = attrs.evolve(diffusion, pattern=diffusion.with_shortcuts(samples).pattern)
        return Survey(terms, pilot_run.scale, noiseless=False)

    terms = {name: term.with_shortcuts(samples) for name, term in terms.items()}
    noiseless = not any(model.diffusion(t, x).any() for t, x in samples)
    return Survey(terms, pilot_run.scale, noiseless)
