"""The test that a controller must pass, and the certificate that it earns."""
