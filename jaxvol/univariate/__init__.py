"""The entry points that join estimation to the layers above it."""
