"""Monte Carlo reachability, the paper's Algorithm 1, for any controller."""
