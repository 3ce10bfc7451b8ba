"""What stands for our classes in the pickles of earlier releases, which name them by paths that have since changed.

A plug-in's policy may hold anything that it could reach: a fitted function, a `Solution`, or its whole `Task`.
"""

import copy
import functools
from collections.abc import Iterable
from typing import Any

from socpkit import problems
from socpkit._controls.given import UserRule
from socpkit._core.threads import reproducible
from socpkit._engines import sample_to_solve
from socpkit._engines.base.sample import Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._storage.foreign import FORMER, Relic
from socpkit._storage.tags import CLASSES
from socpkit.problems._checked import Model
from socpkit.problems._method import Method
from socpkit.problems._overrides import PinnedAttribute


class _Sample(Relic):
    """A task's sample, from before there were engines. It is made anew when it is first used."""

    @functools.cached_property
    def _revived(self) -> Sample:
        old, noise = self.state["model"].state, self.state["noise"].state
        terms = [term.state for term in old["terms"].values()]
        methods, supplied = (
            {
                one.name: Method(one.name, one.function, one.shape, old["settings"], one.terminal, one.copies)
                for one in group
            }
            for group in (
                [term["method"] for term in terms],
                [one for term in terms for one in term["supplied"].values()],
            )
        )
        model = Model(old["settings"], old["constraints"], methods, supplied)
        clock, scheme = self.state["clock"], self.state["scheme"].name
        sampling = Sampling(clock, scheme, noise["source"], noise["paths"], noise["seed"], trapezoids=scheme == "euler")
        with reproducible():
            return sample_to_solve(model, sampling, lambda t, y: model.rest[None])

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self._revived,)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("state", "_revived"):
            raise AttributeError(name)
        return getattr(self._revived, name)


def remember(public: Iterable[Any]) -> None:
    """Let old pickles find the public names and the saved classes, wherever those now live."""
    FORMER.update({member.__name__: member for member in (*CLASSES.values(), UserRule, *public)}, Sample=_Sample)
    FORMER.update({name: type(name, (Relic,), {"name": name.lower()}) for name in ("Euler", "Platen")})
    FORMER["Veiled"] = CLASSES["veiled"]  # a saved class that has been renamed
    FORMER["Pin"] = PinnedAttribute
    FORMER.update({name: getattr(problems, name) for name in problems.__all__})
