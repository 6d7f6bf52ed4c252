"""The `data` of a tall system, of which F is given some rows at a time."""
