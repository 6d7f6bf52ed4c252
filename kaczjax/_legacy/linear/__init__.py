"""Vectors, Jacobian products, scaling and linear solves. It knows nothing of F or of methods."""
