"""The whole trial of a card: `python -m bench.gpu`."""
