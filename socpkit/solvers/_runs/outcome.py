"""How a run of a solver ended, as data. The user's message is made from that only at the very end.

A `Reason` is a member of an enumeration, with the template of its sentence attached. A `Finding` is a reason together
with the numbers and names that fill the template. Code tests the reason, and never the text. The reasons for which a
run itself ends are here. Each check defines its own beside its code.
"""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import attrs

from socpkit._core.errors import SolveError
from socpkit._results.solution import CONVERGED_MESSAGE, Status
from socpkit.solvers._task.iterate import Iterate


class Reason(enum.Enum):
    """The base of all enumerations of reasons. Each member is set to its template, for `str.format`."""

    template: str

    def __new__(cls, template: str) -> Self:
        member = object.__new__(cls)
        member._value_ = len(cls.__members__)  # so that two members with one template stay distinct
        member.template = template
        return member

    def found(self, **facts: Any) -> "Finding":
        """Return this reason with the facts that its template names."""
        return Finding(self, facts)


class Finding(NamedTuple):
    """A reason, and the facts of this case."""

    reason: Reason
    facts: Mapping[str, Any]

    @property
    def message(self) -> str:
        """The sentences for the user."""
        return self.reason.template.format(**self.facts)


class RunEnd(Reason):
    """Why a run ended, before any check has looked at its answer."""

    CONVERGED = CONVERGED_MESSAGE
    OUT_OF_ITERATIONS = "The solver ran out of iterations. Raise max_iterations, or resume with initial=solution."
    STOPPED_BY_CALLBACK = "The callback stopped the solve. Resume with initial=solution."
    UNFINISHED = "The solve had not finished. Resume with initial=solution."
    STUCK = "The solver could make no more progress. Try another initial control, or a looser tolerance."
    STUCK_WITH_EXPLANATION = "{explanation}"
    OUT_OF_PATIENCE = "The solver had stopped making progress."
    UNSTABLE_SIMULATION = (
        "The solver gave up on a simulation that is unstable, so its cost means nothing. Use more steps; or, if the "
        'control sets a rate, narrow its bounds or use scheme="platen".'
    )
    TOO_MANY_RESTARTS = "The answer still failed a check after {runs} runs. {last} Use more steps, or another solver."
    ERROR = "{explanation}"
    UNBOUNDED = "{explanation}"


@attrs.frozen(eq=False)
class Outcome:
    """The end of a run, or of a whole solve.

    Attributes
    ----------
    status : Status
        `RUNNING` means that the run was cut short, so as to go on with a rebuilt sample.
    finding : Finding
        The reason for that status.
    answer : Iterate or None
        The run's last iterate, if it reported any.
    error : SolveError or None
        What the solver raised, if it did.
    caveats : tuple of Finding
        The doubts that the checks have added without changing the status. The user is warned of them.
    notes : tuple of Finding
        What else they have added to the message.
    """

    status: Status
    finding: Finding
    answer: Iterate | None
    error: SolveError | None = None
    caveats: tuple[Finding, ...] = ()
    notes: tuple[Finding, ...] = ()

    @property
    def reason(self) -> Reason:
        """The reason for the status."""
        return self.finding.reason

    @property
    def is_error(self) -> bool:
        """Whether a solve that ends so must raise."""
        return self.status in (Status.INFEASIBLE, Status.DIVERGED)

    @property
    def message(self) -> str:
        """All that the user is told: the reason, any remark of the solver's on its answer, and what checks added."""
        sentences = [self.finding.message]
        if self.status is Status.CONVERGED and self.answer is not None and self.answer.remark:
            sentences.append(self.answer.remark.strip())
        sentences.extend(finding.message for finding in (*self.caveats, *self.notes))
        return " ".join(sentences)

    def mentions(self, kind: type[Reason]) -> bool:
        """Return whether the reason or any caveat belongs to that enumeration."""
        return any(isinstance(finding.reason, kind) for finding in (self.finding, *self.caveats))
