"""The version of socpkit.

It has a module of its own so that low layers can read it without importing the top-level package.
"""

__version__ = "0.2.0"
