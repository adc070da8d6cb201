"""Train an encoder and a sparse Gaussian mixture end to end, and flag a digit never seen.

The data are scikit-learn's 8 × 8 digits (Alpaydin and Kaynak). An autoencoder learns the embedding,
a linear head gives the responsibilities, and the mixture's likelihood is part of the loss.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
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
        self.head = nn.Linear(LATENT, COMPONENTS)
        self.mixture = tg.nn.SparseGaussianMixture(COMPONENTS, LATENT, alpha=0.05)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Return each image's log-likelihood and squared reconstruction error."""
        embeddings = self.encoder(images)
        likelihood = self.mixture(embeddings, self.head(embeddings).softmax(1))
        return likelihood, (self.decoder(embeddings) - images).square().sum(1)


def main(steps: int = 800) -> float:
    torch.manual_seed(0)
    pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    images = pixels.float() / 16
    train = images[::2][digits[::2] != UNSEEN]
    model = Detector()
    optimiser = torch.optim.Adam(model.parameters(), lr=5e-3)
    for step in range(steps):
        likelihood, error = model(train[torch.randperm(len(train))[:256]])
        optimiser.zero_grad()
        (error - 0.05 * likelihood).mean().backward()
        optimiser.step()
        if step % 100 == 0:
            print(f"step {step}: log-likelihood {likelihood.mean():.1f}, error {error.mean():.2f}")

    with torch.no_grad():
        likelihood, _ = model.eval()(images[1::2])
    score = float(roc_auc_score(digits[1::2] == UNSEEN, -likelihood))
    zeros = (model.mixture.precisions == 0).float().mean()
    print(f"Held-out AUC for the unseen digit: {score:.3f}. {zeros:.0%} of the precisions is zero.")
    return score


if __name__ == "__main__":
    main()
