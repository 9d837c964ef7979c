"""What fitted regime models say."""
