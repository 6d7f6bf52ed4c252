"""The engine that `least_squares` and `data` run on. Nothing else uses it."""
