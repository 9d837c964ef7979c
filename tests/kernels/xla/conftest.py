"""Standing in for an accelerator."""

import pytest

from jaxvol_kernels.xla import engine, tiles


@pytest.fixture
def as_accelerator(monkeypatch):
    """Give the CPU an accelerator's tiles, loops and order of dispatch."""
    for module in (engine, tiles):
        monkeypatch.setattr(module, "accelerated", lambda devices: True)


@pytest.fixture
def launches(monkeypatch):
    """Record the task, the width and the buffer of every tile that is launched."""
    seen = []

    def compiled(task, width):
        def launch(buffer, *arguments):
            seen.append((task, width, buffer))
            return tiles.compiled(task, width)(buffer, *arguments)

        return launch

    monkeypatch.setattr(engine, "compiled", compiled)
    return seen
