"""Stage 4: turn timestamps into model time.

A row's model time is how long after t = 0 it starts, in the unit of the model. `conversion.to_model_time` is the entry
point. It applies the origin, the offsets from UTC and the unit. `row_ends` finds the starts of rows whose times mark
their ends. The rows stay in the order in which they were given.
"""
