"""Runs methods: the loop, when to stop, the history, and running in slices."""
