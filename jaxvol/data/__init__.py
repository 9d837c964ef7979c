"""The user's tables as labelled, aligned and checked arrays, in memory or on disk."""
