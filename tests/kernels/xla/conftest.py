"""Standing in for an accelerator."""

import pytest

from jaxvol_kernels.xla import engine, tiles


@pytest.fixture
def as_accelerator(monkeypatch):
    """Give the CPU an accelerator's tiles, loops and order of dispatch."""
    for module in (engine, tiles):
        monkeypatch.setattr(module, "is_accelerator", lambda devices: True)


@pytest.fixture
def launches(monkeypatch):
    """Record the task, the width and the buffer of every tile that is launched."""
    seen = []

    def executable(spec, width):
        def launch(buffer, *arguments):
            seen.append((spec, width, buffer))
            return tiles.executable(spec, width)(buffer, *arguments)

        return launch

    monkeypatch.setattr(engine, "executable", executable)
    return seen
