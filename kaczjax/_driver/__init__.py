"""Runs the stages of a method: each a search, and then the default rule."""
