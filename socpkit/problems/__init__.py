"""`Problem`, and a library of ready-made problems."""

from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.applications import Battery, Epidemic, Production
from socpkit.problems._library.policies import LogCost, MeanVariance, Merton, Regulator
from socpkit.problems._library.portfolio import FactorPortfolio
from socpkit.problems._library.schedules import DoubleIntegrator, GrowthTracking, Rayleigh
from socpkit.problems._library.wang_liu import WangLiu1, WangLiu2, WangLiu3, WangLiu4

__all__ = [
    "Battery",
    "DoubleIntegrator",
    "Epidemic",
    "ExactSolution",
    "FactorPortfolio",
    "GrowthTracking",
    "LogCost",
    "MeanVariance",
    "Merton",
    "Problem",
    "Production",
    "Rayleigh",
    "Regulator",
    "WangLiu1",
    "WangLiu2",
    "WangLiu3",
    "WangLiu4",
]
