"""Enclosures of the closed loop, which prove it for every start and for all time."""
