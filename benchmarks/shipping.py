"""Frozen models, streams, and scoring one point: ``python -m benchmarks.shipping JOB``."""

import argparse
import functools
import io
import math
import resource
import tempfile
import time
from pathlib import Path

import onnxruntime
import torch
from torch import Tensor

import torchglasso as tg
from examples.patch_anomalies import Patches, crops

from .step import features
from .training import best_times
from .versus import print_row


class Ridge(torch.nn.Module):
    """PaDiM's usual form, with a dense inverse for each patch."""

    def __init__(self, layer: tg.nn.FeaturePrecision) -> None:
        super().__init__()
        ridge = 0.01 * torch.eye(layer.n_features)
        self.register_buffer("means", layer.running_mean.unsqueeze(1).clone())
        self.register_buffer(
            "inverses", torch.linalg.inv(layer.running_covariance + ridge).contiguous()
        )

    def forward(self, X: Tensor) -> Tensor:
        centred = X - self.means
        return ((centred @ self.inverses) * centred).sum(-1)


def _megabytes(module: torch.nn.Module) -> float:
    torch.save(module.state_dict(), file := io.BytesIO())
    return file.tell() / 1e6


def _served(module: torch.nn.Module, X: Tensor) -> list[str]:
    """Return the ONNX file's megabytes, and the milliseconds for all of X and for one image."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        free = {"dynamic_shapes": ({1: "n"},), "external_data": False, "verbose": False}
        torch.onnx.export(module.eval(), (X,), path, input_names=["X"], **free)
        session, size = onnxruntime.InferenceSession(path, options), path.stat().st_size
    inputs = ({"X": x.contiguous().numpy()} for x in (X, X[:, :1]))
    times = best_times(*(functools.partial(session.run, None, x) for x in inputs))
    return [f"{size / 1e6:.1f}", *(f"{1e3 * seconds:.0f}" for seconds in times)]


def patches() -> None:
    columns = "Saved, MB", "32 images in torch, ms", "ONNX, MB", "32 in ONNX Runtime, ms", "One, ms"
    print_row("Patches × features", "Model", *columns, header=True)
    for p, stride in ((100, 4), (384, 16)):
        network, count = Patches(p, stride).eval(), (224 // stride) ** 2
        layer = tg.nn.FeaturePrecision(p, 0.3, batch_shape=count, scale="mean", momentum=None)
        for batch in crops(128, 224, seed=0).split(32):
            layer.update(network(batch).flatten(0, 1))
        X = network(crops(32, 224, seed=1)).flatten(0, 1).contiguous()
        models = {"Ridge": Ridge(layer), "Frozen": layer.freeze()}
        times = best_times(*(functools.partial(model, X) for model in models.values()))
        for (name, model), seconds in zip(models.items(), times, strict=True):
            own = f"{_megabytes(model):.1f}", f"{1e3 * seconds:.0f}"
            print_row(f"{count:,} × {p}", name, *own, *_served(model, X))


def _labelled(count: int, p: int, n: int) -> tuple[Tensor, Tensor]:
    X, labels = features(p), torch.randint(count, (n,))
    return X[torch.randint(len(X), (n,))] + torch.randn(count, p)[labels], labels


def _stream_and_fit(count: int, p: int, n: int, pooling: float) -> list[float]:
    X, labels = _labelled(count, p, n)
    options = {"scale": "mean", "pooling": pooling, "momentum": None}
    make = functools.partial(tg.nn.SparseGaussianMixture, count, p, 0.1, **options)

    def stream() -> Tensor:
        head = make()
        for batch in zip(X.split(256), labels.split(256), strict=True):
            head.update(*batch)
        return head.precisions

    return best_times(stream, lambda: make().fit(X, labels=labels, supervised=True))


def streams() -> None:
    print_row("Classes × features × rows", "`pooling`", "A stream ÷ `fit`", header=True)
    for *shape, pooling in [(10, 64, 20000, 0), (30, 384, 3000, 0), (100, 384, 10000, 1)]:
        stream, fit = _stream_and_fit(*shape, pooling)
        print_row(" × ".join(f"{x:,}" for x in shape), pooling, f"{stream / fit:.2f}")


def tied_head() -> None:
    """Run this in a process of its own, since it reads the peak memory."""
    count, p, start = 1000, 2048, time.perf_counter()
    head = tg.nn.SparseGaussianMixture(count, p, 0.1, scale="mean", pooling=1, momentum=None)
    centres = torch.randn(count, p)
    for _ in range(80):
        labels, noise = torch.randint(count, (256,)), torch.randn(256, p + 1)
        head.update(X := centres[labels] + noise[:, 1:] + 0.7 * noise[:, :-1], labels)
    frozen = head.freeze()
    assert torch.equal(frozen.predict(X), labels)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    seconds = time.perf_counter() - start
    print(f"{seconds:.0f} s, a peak of {peak:.2f} GB, and {_megabytes(frozen):.1f} MB saved.")


def _one_point(count: int, p: int, alpha: float) -> list[str]:
    X, labels = _labelled(count, p, 400 * count)
    model = tg.nn.SparseGaussianMixture(count, p, alpha, scale="mean").update(X, labels).eval()
    lower, means = torch.linalg.cholesky(model.precisions), model.means.unsqueeze(1)
    logdets = lower.diagonal(dim1=1, dim2=2).log().sum(1)
    levels = (model.weights.log() + logdets - p * math.log(2 * math.pi) / 2).unsqueeze(1)
    lower = lower.contiguous()

    def formula(x: Tensor) -> Tensor:
        return (levels - ((x - means) @ lower).square().sum(-1) / 2).logsumexp(0)

    scorers = formula, model, model.freeze(False), model.freeze(True)
    bare, *times = best_times(
        *(functools.partial(lambda f: [f(X[:1]) for _ in range(20)], f) for f in scorers)
    )
    fullness = float((model.precisions != 0).float().mean())
    return [f"{fullness:.0%}", f"{1e6 * bare / 20:.0f}", *(f"{x / bare:.2f}" for x in times)]


def one_point() -> None:
    columns = "Non-zeros", "The formula, µs", "Evaluation mode", "Frozen dense", "Frozen sparse"
    print_row("Components × features", *columns, header=True)
    for count, p, alpha in [(4, 16, 0.1), (10, 64, 0.1), (10, 128, 0.2), (30, 384, 0.2)]:
        print_row(f"{count} × {p}", *_one_point(count, p, alpha))


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (patches, streams, tied_head, one_point)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    torch.manual_seed(0)
    with torch.no_grad():
        jobs[parser.parse_args().job]()
