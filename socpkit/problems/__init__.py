"""`Problem`, and a library of ready-made problems."""

from socpkit._tables.table import Table
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._jumps import Jumps
from socpkit.problems._laws import Samples
from socpkit.problems._library.applications import Battery, Epidemic, Production
from socpkit.problems._library.policies import LogCost, MeanVariance, Merton, Regulator
from socpkit.problems._library.portfolio import FactorPortfolio
from socpkit.problems._library.schedules import DoubleIntegrator, GrowthTracking, Rayleigh
from socpkit.problems._library.wang_liu import WangLiu1, WangLiu2, WangLiu3, WangLiu4
from socpkit.problems._library.wider import CrashPortfolio, Heat, Tariff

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
