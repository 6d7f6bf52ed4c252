"""The stages of `least_squares`: Gauss-Newton steps approach a minimum, and Newton's verify it."""
