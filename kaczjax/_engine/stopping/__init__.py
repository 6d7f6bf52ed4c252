"""When a run has found a root."""
