"""From the sensors' readings to the argument of the law."""
