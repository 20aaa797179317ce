"""The MPC's problem: its target, costs and optimal control problem."""
