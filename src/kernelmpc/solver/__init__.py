"""Solving the MPC on batches of states, with IPOPT as the fallback."""
