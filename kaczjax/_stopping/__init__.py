"""When a search stops, and the default rule that then tests its point."""
