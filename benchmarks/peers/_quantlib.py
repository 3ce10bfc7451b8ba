"""`GasStore` and `MaxCall(2)` of `benchmarks/_decisions.py`, by QuantLib's finite differences.

Both functions return a cost, which is minus QuantLib's value.
"""

import math

import QuantLib as ql

_TODAY = ql.Date(1, 1, 2024)


def _flat_curve(rate: float, day_count: ql.DayCounter) -> ql.YieldTermStructure:
    return ql.FlatForward(_TODAY, rate, day_count)


def gas_store(prices: int = 400) -> float:
    """Return the least cost of `GasStore`, with one time step a day.

    The Python bindings lack FdSimpleExtOUStorageEngine, so this assembles the same scheme from its parts.
    """
    ql.Settings.instance().evaluationDate = _TODAY
    process = ql.OrnsteinUhlenbeckProcess(1.0, 0.5, 3.0, 3.0)
    mesher = ql.FdmMesherComposite(ql.FdmSimpleProcess1dMesher(prices, process, 1.0), ql.Uniform1dMesher(0, 50, 51))
    price = ql.FdmLogInnerValue(ql.PlainVanillaPayoff(ql.Option.Call, 0.0), mesher, 0)
    days = [day / 366 for day in range(366)]
    trading = ql.FdmSimpleStorageCondition(days, mesher, price, 1.0)
    conditions = ql.FdmStepConditionComposite(days, [trading])
    operator = ql.FdmOrnsteinUhlenbeckOp(mesher, process, _flat_curve(0.1, ql.Actual365Fixed()), 0)

    log_prices = mesher.locations(0)
    levels = mesher.locations(1)
    final_sale = ql.FdmInnerValueCalculatorProxy(_FinalSale(log_prices, levels))
    description = ql.FdmSolverDesc(mesher, ql.FdmBoundaryConditionSet(), conditions, final_sale, 1.0, 366, 0)
    return -ql.Fdm2DimSolver(description, ql.FdmSchemeDesc.Douglas(), operator).interpolateAt(3.0, 0.0)


class _FinalSale:
    """The worth of what is left in the store. QuantLib names the methods."""

    def __init__(self, log_prices: ql.Array, levels: ql.Array) -> None:
        self._worth = [math.exp(log_price) * level for log_price, level in zip(log_prices, levels, strict=True)]

    def innerValue(self, node: ql.FdmLinearOpIterator, t: float) -> float:
        return self._worth[node.index()]

    avgInnerValue = innerValue


def max_call(prices: int = 200, steps: int = 18) -> float:
    """Return the least cost of `MaxCall(2)`, on `prices` by `prices` nodes."""
    ql.Settings.instance().evaluationDate = _TODAY
    day_count = ql.Thirty360(ql.Thirty360.BondBasis)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(_flat_curve(0.1, day_count)),
        ql.YieldTermStructureHandle(_flat_curve(0.05, day_count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(_TODAY, ql.NullCalendar(), 0.2, day_count)),
    )
    dates = [_TODAY + ql.Period(4 * third, ql.Months) for third in range(1, 10)]
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0))
    option = ql.BasketOption(payoff, ql.BermudanExercise(dates))
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(process, process, 0.0, prices, prices, steps))
    return -option.NPV()
