"""When a point is a root, or at the noise level. A goal tests, and never moves x."""
