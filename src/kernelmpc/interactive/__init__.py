"""kernelmpc from Python: `run`, its result, and problems that come from other code."""
