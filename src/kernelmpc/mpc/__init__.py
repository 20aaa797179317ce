"""The MPC: its target, its terminal ingredients and its solver. README.md has a map."""
