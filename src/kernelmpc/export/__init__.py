"""The controller as C99."""
