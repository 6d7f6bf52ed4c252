"""Plots, tables and the progress bar."""
