"""The batch solver beside CasADi's solvers, on the same closed loops in one run."""
