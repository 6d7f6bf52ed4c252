"""Follow a branch of roots as a parameter changes."""
