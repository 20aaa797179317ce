"""Comparisons of recipes and of solvers."""
