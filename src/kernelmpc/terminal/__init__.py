"""The target and the terminal ingredients K, P and α."""
