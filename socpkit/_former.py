"""What stands for our classes in the pickles of earlier releases, which name them by paths that have since changed.

A solution whose policy comes from a plug-in is saved with pickle. Such a policy may hold anything that it could reach:
a fitted function, a `Solution`, or its whole `Task`. When `socpkit.load` cannot find a class where the pickle says, it
looks the bare name up in `FORMER`, which `remember` fills on import.

The engines' own classes are not kept compatible. An old task's sample is read as plain data, and a new one is built
from the model in it when the policy first uses its task.
"""

import abc
import copy
import functools
from collections.abc import Iterable
from typing import Any

from socpkit import problems
from socpkit._controls.given import UserRule
from socpkit._core.threads import reproducible
from socpkit._engines import sample_to_solve
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._storage.foreign import FORMER, Relic
from socpkit._storage.tags import CLASSES
from socpkit._tables.options import Options
from socpkit.problems._checked import Model
from socpkit.problems._method import Method
from socpkit.problems._overrides import PinnedAttribute
from socpkit.problems._settings import ProblemSettings
from socpkit.solvers._reformulations.poles import only_above


class _OldSample(Relic, abc.ABC):
    """The sample of an old task. It passes every use on to a new one."""

    @abc.abstractmethod
    def _recipe(self) -> tuple[Model, Discretisation]:
        """Return what the new sample is built from."""

    @functools.cached_property
    def _rebuilt(self) -> SampledProblem:
        model, discretisation = self._recipe()
        with reproducible():
            return sample_to_solve(model, discretisation, lambda t, y: model.neutral_control[None])

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self._rebuilt,)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("state", "_rebuilt"):
            raise AttributeError(name)
        return getattr(self._rebuilt, name)


class _SampleWithoutEngine(_OldSample):
    """That of the first release, whose model held each method together with its derivatives."""

    def _recipe(self) -> tuple[Model, Discretisation]:
        old_model = self.state["model"].state
        settings = old_model["settings"]
        methods = {}
        derivatives = {}
        for term in old_model["terms"].values():
            method = term.state["method"]
            methods[method.name] = _with_settings(method, settings)
            for derivative in term.state["supplied"].values():
                derivatives[derivative.name] = _with_settings(derivative, settings)
        model = Model(settings, old_model["constraints"], methods, derivatives)

        noise = self.state["noise"].state
        scheme = self.state["scheme"].name
        discretisation = Discretisation(
            self.state["clock"], scheme, noise["source"], noise["paths"], noise["seed"], trapezoids=scheme == "euler"
        )
        return model, discretisation


class _SampleWithEngine(_OldSample):
    """That of the second release, whose model is still a `Model`."""

    def _recipe(self) -> tuple[Model, Discretisation]:
        old = self.state["sampling"].state
        kept = ("clock", "scheme", "source", "paths", "seed", "stream", "offsets")
        engine = "numpy" if old["engine"] == "numpy" else "auto"  # this machine may not be able to compile
        discretisation = Discretisation(
            **{name: old[name] for name in kept}, engine=engine, trapezoids=old["scheme"] == "euler"
        )
        return self.state["model"], discretisation


def _with_settings(old: Any, settings: ProblemSettings) -> Method:
    return Method(old.name, old.function, old.shape, settings, old.terminal, old.copies)


def remember(public: Iterable[Any]) -> None:
    """Let old pickles find the `public` names, the saved classes and the library's problems, wherever those now are."""
    library = [getattr(problems, name) for name in problems.__all__]
    for member in (*CLASSES.values(), UserRule, Options, *public, *library):
        FORMER[member.__name__] = member

    # These have been renamed.
    FORMER["Veiled"] = CLASSES["veiled"]
    FORMER["Pin"] = PinnedAttribute
    FORMER["Settings"] = ProblemSettings
    FORMER["_above"] = only_above

    FORMER["Sample"] = _SampleWithoutEngine
    for name in ("NumpySample", "CompiledSample", "FusedSample"):
        FORMER[name] = _SampleWithEngine
    for name in ("Euler", "Platen"):  # the first release pickled its scheme, of which only the name is needed
        FORMER[name] = type(name, (Relic,), {"name": name.lower()})
