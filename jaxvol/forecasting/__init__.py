"""What is done with a model once its parameters are known."""
