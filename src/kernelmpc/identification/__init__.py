"""From logs of the real plant to ranges for its uncertain constants."""
