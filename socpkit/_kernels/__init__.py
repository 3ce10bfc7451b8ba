"""Arithmetic on one row, as a graph: differentiated exactly, and run over many rows as vector code."""
