"""Random draws that are made where an engine computes, and are the same on every engine."""
