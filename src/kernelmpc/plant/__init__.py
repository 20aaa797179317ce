"""The model of the plant, and its integrators."""
