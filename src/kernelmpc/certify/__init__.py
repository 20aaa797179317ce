"""The test bench, the statistical tests, the proof and the certificate."""
