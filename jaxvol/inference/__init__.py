"""Inference on a fitted model: the bootstrap, the likelihood-ratio test and residual tests."""
