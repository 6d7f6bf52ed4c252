"""Derivatives of a root. They know nothing of methods."""
