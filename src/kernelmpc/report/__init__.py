"""Figures, tables, the HTML report, and what a run says at its end."""
