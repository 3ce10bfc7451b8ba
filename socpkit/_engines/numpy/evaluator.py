"""The NumPy engine's derivatives of an SDE's terms: those that the user supplied, and finite differences for the rest.

Each of the user's methods has a `Term`, which holds its supplied derivatives and the shortcuts that make its
differences cheap. This file only sends each request to the right `Term`. A point x is `(n + m, rows)`, with states over
controls, and gradients under r sets of weights are `(r, n + m, rows)`.
"""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.differences import Domain, Stencil
from socpkit._engines.numpy.term import Term
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit._engines.transitions.evaluator import STACKED_TERMS, TermEvaluator
from socpkit._engines.transitions.stepwise import StepwiseTransition


class NumpyEvaluator(TermEvaluator):
    """Calls the user's own methods. `terms` has an entry for each of them except the jump, by name."""

    def __init__(self, sde: DiscretisedSde, domain: Domain, terms: dict[str, Term]) -> None:
        super().__init__(sde, domain)
        self._terms = terms

    def at_side(self, term: str, side: int, x: Array) -> Array:
        return self.sde.model.all_methods[term](self.sde.time_at(side), x)

    def at_side_vjp(self, term: str, side: int, x: Array, weights: Array) -> Array:
        model = self.sde.model
        t = self.sde.time_at(side)
        gradients = np.zeros((len(weights), model.n + model.m, x.shape[1]))
        if term == "jump":
            self._jump_stencil.add_vjp(model.all_methods[term], t, x, weights, gradients)
        else:
            self._terms[term].add_vjp(t, x, weights, gradients)
        return gradients

    def add_vjp(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        if term not in STACKED_TERMS:
            self._terms[term].add_vjp(t, x, weights, out)
            return
        cost_name, constraint_name = STACKED_TERMS[term]
        self._add_where_weighted(cost_name, t, x, weights[:, :1], out)
        self._add_where_weighted(constraint_name, t, x, weights[:, 1:], out)

    def summed_vjp(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        sets = max(len(term_weights) for term_weights in weights.values())
        gradients = np.zeros((sets, *x.shape))
        for term, term_weights in weights.items():
            self.add_vjp(term, self.sde.evaluation_times[index], x, term_weights, gradients)
        return gradients

    def _add_where_weighted(self, name: str, t: float, x: Array, weights: Array, out: Array) -> None:
        """Add a method's gradients, if the problem has it, and skip the sets at either end that give it no weight."""
        if name not in self._terms:
            return
        weighted_sets = np.flatnonzero(weights.any(axis=(1, 2)))
        if len(weighted_sets):
            sets = slice(weighted_sets[0], weighted_sets[-1] + 1)
            self._terms[name].add_vjp(t, x, weights[sets], out[sets])

    @functools.cached_property
    def _jump_stencil(self) -> Stencil:
        """Differences of the jump in the states and controls, but not in its sizes.

        Few paths jump at once, so it takes no shortcuts.
        """
        model = self.sde.model
        sources = len(model.settings.jumps)
        domain = attrs.evolve(self.domain.extended(sources), adaptive=True)
        pattern = np.zeros((model.n, model.n + model.m + sources), dtype=bool)
        pattern[:, : model.n + model.m] = True
        return Stencil.of(pattern, domain)


def forward_transition(sde: DiscretisedSde) -> StepwiseTransition:
    """Return a transition for forward steps alone, which needs nothing to be known about the model's sizes."""
    unit_scale = np.ones(sde.model.n + sde.model.m)
    return StepwiseTransition(NumpyEvaluator(sde, Domain.of(sde.model, unit_scale), terms={}))
