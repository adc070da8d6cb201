"""Find defects in a surface, as PaDiM (Defard et al. 2021) does, and ship the detector.

Each patch of a pretrained network's features gets a Gaussian, from good images alone. The detector
is then frozen, exported to ONNX with its network, and served with neither torch nor torchglasso.
The images are crops of scikit-image's photograph of a brick wall.

This needs ``pip install ".[features,onnx,plot]" scikit-image``, and downloads a model of 100 MB.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import onnxruntime
import skimage.data
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader
from transformers import ResNetModel

import torchglasso as tg

CHANNELS = 100


class Patches(torch.nn.Module):
    """Map ``(n, 1, side, side)`` images to ``(rows, columns, n, channels)`` features."""

    def __init__(self, channels: int = CHANNELS, stride: int = 4) -> None:
        super().__init__()
        network = ResNetModel.from_pretrained("microsoft/resnet-50")
        self.stem, self.stages, self.stride = network.embedder, network.encoder.stages[:3], stride
        drawn = torch.randperm(1792, generator=torch.Generator().manual_seed(0))[:channels]
        stages = (0, 256), (256, 768), (768, 1792)  # The channels that each one gives.
        self.chosen = [(drawn[(drawn >= a) & (drawn < b)] - a).tolist() for a, b in stages]

    def forward(self, images: Tensor) -> Tensor:
        hidden, maps = self.stem(((images - 0.45) / 0.225).expand(-1, 3, -1, -1)), []
        for stage, chosen in zip(self.stages, self.chosen, strict=True):
            hidden = stage(hidden)
            maps.append(functional.interpolate(hidden[:, chosen], images.shape[-1] // self.stride))
        return torch.cat(maps, 1).permute(2, 3, 0, 1)


class Detector(torch.nn.Module):
    """Map images to ``(n, rows, columns)`` distances from the good ones."""

    def __init__(self, patches: Patches, gaussians: tg.nn.FrozenGaussian) -> None:
        super().__init__()
        self.patches, self.gaussians = patches, gaussians

    def forward(self, images: Tensor) -> Tensor:
        return self.gaussians.mahalanobis(self.patches(images)).sqrt().permute(2, 0, 1)


def crops(count: int, side: int, seed: int) -> Tensor:
    wall, random = torch.tensor(skimage.data.brick()) / 255, np.random.default_rng(seed)
    corners = random.integers(len(wall) - side, size=(count, 2))
    return torch.stack([wall[None, y : y + side, x : x + side] for y, x in corners])


def scratched(images: Tensor) -> tuple[Tensor, Tensor]:
    """Draw a short dark line on each image, and return the places of their middles too."""
    images, side, random = images.clone(), images.shape[-1], np.random.default_rng(0)
    middles = random.integers(side // 4, 3 * side // 4, size=(len(images), 2))
    along = torch.arange(-side // 12, side // 12)
    for image, (y, x) in zip(images, middles, strict=True):
        image[0, y + along, x + along] = image[0, y + along, x + along + 1] = 0.1
    return images, torch.tensor(middles)


@torch.no_grad()
def fit(patches: Patches, images: DataLoader, side: int) -> tg.nn.FeaturePrecision:
    grid = side // patches.stride
    layer = tg.nn.FeaturePrecision(
        CHANNELS, 0.3, batch_shape=(grid, grid), scale="mean", momentum=None
    )
    for batch in images:
        layer.update(patches(batch))
    return layer


def draw(images: Tensor, maps: np.ndarray, file: str) -> None:
    figure, axes = plt.subplots(2, len(images), figsize=(2 * len(images), 4), layout="constrained")
    for (above, below), image, distances in zip(axes.T, images, maps, strict=True):
        above.imshow(image[0], cmap="gray", vmin=0, vmax=1)
        shown = below.imshow(distances, cmap="magma", vmin=maps.min(), vmax=maps.max())
        above.set_axis_off()
        below.set_axis_off()
    figure.colorbar(shown, ax=axes[1], label="Mahalanobis distance")
    figure.savefig(file, dpi=80)


def main(side: int = 128, count: int = 160) -> tuple[np.ndarray, Tensor]:
    patches = Patches().eval()
    layer = fit(patches, DataLoader(crops(count, side, seed=0), batch_size=32), side)
    frozen = layer.freeze()
    torch.save(frozen.state_dict(), "gaussians.pt")
    size, dense = Path("gaussians.pt").stat().st_size, layer.running_covariance.nbytes
    print(f"The Gaussians take {size / 1e6:.1f} MB, where dense inverses take {dense / 1e6:.0f}.")

    good = crops(6, side, seed=1)
    torch.onnx.export(
        Detector(patches, frozen).eval(),
        (good,),
        "detector.onnx",
        input_names=["images"],
        dynamic_shapes=({0: "n"},),
        external_data=False,
        verbose=False,
    )

    flawed, middles = scratched(good[2:])
    images = torch.cat([good[:2], flawed])
    # A server needs only these two lines, and the file.
    session = onnxruntime.InferenceSession("detector.onnx")
    (maps,) = session.run(None, {"images": images.numpy()})

    print("The largest distance in two good images, and four scratched:", maps.max((1, 2)).round(1))
    draw(images, maps, "patch_anomalies.png")
    return maps, middles / patches.stride


if __name__ == "__main__":
    main()
