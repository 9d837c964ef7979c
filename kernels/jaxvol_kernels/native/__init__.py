"""From scalar expressions to vector machine code."""
