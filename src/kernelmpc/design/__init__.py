"""Choosing points and fitting the kernel law: the paper's Algorithm 2, and the tuned recipe."""
