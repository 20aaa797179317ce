"""The controller itself, which needs NumPy alone, and the tools that every layer shares."""
