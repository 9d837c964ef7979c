"""The base classes of results, and their text and HTML."""
