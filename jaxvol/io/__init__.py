"""Reading returns from files, and writing tables of results."""
