"""The classes that state a problem, and a library of ready-made problems.

Subclass `Problem` or `DiscreteTimeProblem` to write a model. `Table` holds its data over time, `Jumps` declares its
Poisson arrivals, `Samples` gives a distribution by observed values, and `Scenarios` gives whole histories of a shock.
`Interval`, `Integers` and `Choice` state its hard limits, `Discount` discounts its cost, and `ExactSolution` records a
known answer. All these are also in `socpkit`.

Every other class here is a problem of the library. Pass it to `socpkit.solve`, or pass its registered name. To change
its fields, call the class, or write ``socpkit.create("problems", "production", storage_budget=6.0)``.
"""

from socpkit._tables.table import Table
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._discount import Discount
from socpkit.problems._discrete_time import DiscreteTimeProblem
from socpkit.problems._jumps import Jumps
from socpkit.problems._laws import Samples
from socpkit.problems._library.applications import Battery, Epidemic, Production
from socpkit.problems._library.crash_portfolio import CrashPortfolio
from socpkit.problems._library.heat import Heat
from socpkit.problems._library.policies import LogCost, MeanVariance, Merton, Regulator
from socpkit.problems._library.portfolio import FactorPortfolio
from socpkit.problems._library.schedules import DoubleIntegrator, GrowthTracking, Rayleigh
from socpkit.problems._library.tariff import Tariff
from socpkit.problems._library.wang_liu import WangLiu1, WangLiu2, WangLiu3, WangLiu4
from socpkit.problems._scenarios import Scenarios
from socpkit.problems._spaces import Choice, Integers, Interval

__all__ = [
    "Battery",
    "Choice",
    "CrashPortfolio",
    "Discount",
    "DiscreteTimeProblem",
    "DoubleIntegrator",
    "Epidemic",
    "ExactSolution",
    "FactorPortfolio",
    "GrowthTracking",
    "Heat",
    "Integers",
    "Interval",
    "Jumps",
    "LogCost",
    "MeanVariance",
    "Merton",
    "Problem",
    "Production",
    "Rayleigh",
    "Regulator",
    "Samples",
    "Scenarios",
    "Table",
    "Tariff",
    "WangLiu1",
    "WangLiu2",
    "WangLiu3",
    "WangLiu4",
]
