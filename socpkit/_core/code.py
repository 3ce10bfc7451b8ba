"""A walk over Python's code objects.

A lambda, an inner function or an inner class is compiled to a code object of its own, which is stored among the
constants of the code around it. Whoever asks which names a user's function mentions must therefore look into those too.
"""

import types
from collections.abc import Iterator


def with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield `code`, and then the code of every function, class and comprehension defined within it, at any depth."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from with_nested(constant)
