"""From a problem file to a model with its target and terminal ingredients."""
