"""The law, its kernels and schedule, and controller.json. It needs numpy alone."""
