"""Runs with `data`: steps read some rows, and a rare check reads all."""
