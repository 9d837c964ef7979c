"""Innovation distributions."""
