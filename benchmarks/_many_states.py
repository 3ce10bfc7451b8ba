"""Models with too many states for a grid, whose optima are published or follow from a model with one price.

Each has `optimum`, its least expected cost. `benchmarks._many_state_oracles` holds the programmes for those with one
price, which use none of socpkit.
"""
