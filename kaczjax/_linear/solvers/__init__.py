"""Linear solvers behind one interface, and the order in which to try them."""
