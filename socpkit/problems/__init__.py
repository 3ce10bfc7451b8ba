"""The classes that state a problem, and a library of ready-made problems.

Subclass `Problem` to write a model. `Table` holds its data over time, `Jumps` declares its Poisson arrivals, `Samples`
gives a distribution by observed values, and `ExactSolution` records a known answer. These five are also in `socpkit`.

Every other class here is a problem of the library. Pass it to `socpkit.solve`, or pass its registered name. To change
its fields, call the class, or write ``socpkit.create("problems", "production", storage_budget=6.0)``.
"""

from socpkit._tables.table import Table
from socpkit.problems._base import ExactSolution, Problem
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

__all__ = [
    "Battery",
    "CrashPortfolio",
    "DoubleIntegrator",
    "Epidemic",
    "ExactSolution",
    "FactorPortfolio",
    "GrowthTracking",
    "Heat",
    "Jumps",
    "LogCost",
    "MeanVariance",
    "Merton",
    "Problem",
    "Production",
    "Rayleigh",
    "Regulator",
    "Samples",
    "Table",
    "Tariff",
    "WangLiu1",
    "WangLiu2",
    "WangLiu3",
    "WangLiu4",
]
