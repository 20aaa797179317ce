"""The closed loop on batches of runs, and the requirements by which a run is judged."""
