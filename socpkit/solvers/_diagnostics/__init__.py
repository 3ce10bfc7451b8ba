"""Measurements of an answer, on which the checks rest."""
