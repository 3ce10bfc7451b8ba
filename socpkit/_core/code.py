"""Python's code objects."""

import types
from collections.abc import Iterator


def with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code, and that of every function, class and comprehension that is defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from with_nested(constant)
