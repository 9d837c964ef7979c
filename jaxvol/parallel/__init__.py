"""Work in chunks: here or on an executor, and kept in a checkpoint. It knows no finance."""
