"""The problem file, and the blocks of the loop: plant, sensors, estimator and actuator."""
