"""Record whatever sample is missing, with the installed jaxvol. Run it on a release.

python -m tests.compatibility.record
"""

import json
import warnings
from importlib.metadata import version

from tests.compatibility.interface import PARTS
from tests.compatibility.stored import (
    CHECKPOINTS,
    SAMPLES,
    contents,
    covariance_to_save,
    fits_to_save,
)


def main():
    warnings.simplefilter("ignore")
    for folder in ("interface", "checkpoints-1", "fits-1", "fits-2", "fits-3", "covariances-1"):
        (SAMPLES / folder).mkdir(parents=True, exist_ok=True)
    for name, part in PARTS.items():
        if not (path := SAMPLES / "interface" / f"{name}.json").exists():
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part().items())
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, call in CHECKPOINTS.items():
        if not (folder := SAMPLES / "checkpoints-1" / name).exists():
            call(checkpoint=folder, chunk_size=2)
            for chunk in folder.glob("*-2-4.npz"):
                chunk.unlink()
            if name == "lbfgs":
                (folder / ".optax").write_text(version("optax"))
    for name, fit in fits_to_save().items():
        number = {"thin": 2, "realised": 3}.get(name, 1)
        if not (path := SAMPLES / f"fits-{number}" / f"{name}.jaxvol").exists():
            fit.save(path)
            contents(fit).to_csv(path.with_suffix(".csv"), index=False)
    if not (path := SAMPLES / "covariances-1" / "adcc.jaxvol").exists():
        (model := covariance_to_save()).save(path)
        model.covariance(5).to_csv(path.with_suffix(".csv"))


if __name__ == "__main__":
    main()
