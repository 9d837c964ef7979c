"""Models whose parameters switch between hidden regimes."""
