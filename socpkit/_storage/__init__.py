"""Saving and loading solutions."""

from socpkit._storage.archive import load, save
from socpkit._storage.table import save_csv

__all__ = ["load", "save", "save_csv"]
