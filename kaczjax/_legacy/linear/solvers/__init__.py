"""Linear solvers behind one interface, and the ladder that says which to try next."""
