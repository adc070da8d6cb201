"""Score exported models in a fresh environment that has torch and ONNX Runtime, and not us.

Usage: served.py FOLDER, which tests/public/test_nn_export.py fills.
"""

import importlib.util
import json
import subprocess
import sys
import venv
from pathlib import Path


def in_a_fresh_environment(folder: Path) -> None:
    """It links to this one's other packages, which spares a download of torch."""
    home = folder / "environment"
    venv.create(home)
    packages = next(home.glob("lib/python*/site-packages"))
    places = [Path(place) for place in sys.path if place.endswith("-packages")]
    for entry in (entry for place in places if place.is_dir() for entry in place.iterdir()):
        is_ours = "torchglasso" in entry.name or entry.suffix == ".pth"
        if not (is_ours or (packages / entry.name).exists()):
            (packages / entry.name).symlink_to(entry)
    subprocess.run(
        [home / "bin" / "python", "-I", __file__, folder, "inside"], check=True, cwd=folder
    )


def serve(folder: Path) -> None:
    import numpy as np
    import onnx
    import onnxruntime
    import torch

    assert importlib.util.find_spec("torchglasso") is None
    names = json.loads((folder / "names.json").read_text())
    assert names
    for index, name in enumerate(names):
        case, path = np.load(folder / f"{index}.npz"), folder / f"{index}.onnx"
        assert "Loop" not in {node.op_type for node in onnx.load(path).graph.node}, name
        session = onnxruntime.InferenceSession(path)
        program = torch.export.load(folder / f"{index}.pt2").module()
        for n in (1, 7, None):
            points, expected = case["points"][..., :n, :].copy(), case["scores"][..., :n]
            (found,) = session.run(None, {session.get_inputs()[0].name: points})
            for scores in (found, program(torch.from_numpy(points)).numpy()):
                np.testing.assert_allclose(scores, expected, rtol=1e-4, err_msg=name)


if __name__ == "__main__":
    (serve if sys.argv[2:] else in_a_fresh_environment)(Path(sys.argv[1]))
