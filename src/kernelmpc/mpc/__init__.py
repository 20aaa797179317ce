"""The MPC law κ: its target, terminal ingredients, optimal control problem and solvers."""
