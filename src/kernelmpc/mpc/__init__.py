"""The MPC law κ: its optimal control problem, the solvers, and their audit."""
