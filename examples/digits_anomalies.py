"""Train an encoder and a sparse Gaussian mixture end to end, and flag a digit never seen.

The data are scikit-learn's 8 × 8 digits (Alpaydin and Kaynak). An autoencoder learns the embedding,
a linear gate gives the responsibilities, and the mixture's likelihood is part of the loss.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from torch import Tensor, nn

import torchglasso as tg

UNSEEN, LATENT, COMPONENTS = 4, 16, 9


class Detector(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        # The normalisation keeps the encoder from gaining likelihood by shrinking its output.
        normalise = nn.BatchNorm1d(LATENT, affine=False)
        self.encoder = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, LATENT), normalise)
        self.decoder = nn.Sequential(nn.Linear(LATENT, 64), nn.GELU(), nn.Linear(64, 64))
        self.gate = nn.Linear(LATENT, COMPONENTS)
        self.mixture = tg.nn.SparseGaussianMixture(COMPONENTS, LATENT, alpha=0.05)

    def forward(self, images: Tensor) -> Tensor:
        """Return the loss. Its last term keeps the gate from starving a component."""
        embeddings = self.encoder(images)
        responsibilities = self.gate(embeddings).softmax(1)
        error = (self.decoder(embeddings) - images).square().sum(1).mean()
        likelihood = self.mixture(embeddings, responsibilities).mean()
        imbalance = tg.nn.SparseGaussianMixture.imbalance(responsibilities)
        return error - 0.01 * likelihood + 0.03 * imbalance


class Findings(NamedTuple):
    auc: float
    rand_index: float
    smallest_weight: float
    zeros: float


def load() -> tuple[Tensor, Tensor, Tensor]:
    """Return images to train on, with one digit left out, and others with their digits."""
    pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    images = pixels.float() / 16
    return images[::2][digits[::2] != UNSEEN], images[1::2], digits[1::2]


def step(model: Detector, optimiser: torch.optim.Optimizer, batch: Tensor) -> Tensor:
    optimiser.zero_grad()
    loss = model(batch)
    loss.backward()
    optimiser.step()
    return loss.detach()


def train(images: Tensor, steps: int, report: Callable[[str], object] = print) -> Detector:
    model = Detector()
    optimiser = torch.optim.Adam(model.parameters(), lr=5e-3)
    for index in range(steps):
        loss = step(model, optimiser, images[torch.randperm(len(images))[:256]])
        if index % 100 == 0:
            report(f"step {index}: loss {loss:.2f}")
    return model


def main(steps: int = 800, seed: int = 0) -> Findings:
    torch.manual_seed(seed)
    images, held_out, digits = load()
    model = train(images, steps).eval()
    mixture, seen = model.mixture, digits != UNSEEN
    with torch.no_grad():
        embeddings = model.encoder(held_out)
    pairs = mixture.precisions[mixture.alive][:, ~torch.eye(LATENT, dtype=torch.bool)]
    found = Findings(
        auc=float(roc_auc_score(~seen, -mixture(embeddings))),
        rand_index=adjusted_rand_score(digits[seen], mixture.predict(embeddings[seen])),
        smallest_weight=float(mixture.weights.min()),
        zeros=float((pairs == 0).float().mean()),
    )
    print(
        f"Held-out AUC for the unseen digit: {found.auc:.3f}.\n"
        f"{int(mixture.alive.sum())} of {COMPONENTS} components are alive, and the smallest holds "
        f"{found.smallest_weight:.1%} of the data.\n"
        f"They match the digits with an adjusted Rand index of {found.rand_index:.2f}.\n"
        f"In their graphs, {found.zeros:.0%} of the pairs have no edge."
    )
    return found


if __name__ == "__main__":
    main()
