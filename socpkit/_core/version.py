"""The version of socpkit."""

__version__ = "0.1.0"
