"""What a selection hands on: a density in the samples' units, and the options that reproduce it."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchglasso as tg
from torchglasso import estimators, select

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
TABLE = tg.datasets.sample(tg.datasets.chain(8), 220, seed=0).numpy() * np.geomspace(0.1, 9, 8) + 5
X, TEST = TABLE[:200], TABLE[200:]
WEIGHTS = 1 + np.add.outer(*[np.arange(8) / 8] * 2)
CHOICES = {
    "cross_validate": lambda: select.cross_validate(X, shrinkage=[0.3, 0.01]),
    "in the data's units": lambda: select.cross_validate(X, standardize=False, scale="mean"),
    "oas": lambda: select.cross_validate(X, shrinkage="oas"),
    "stars": lambda: select.stars(X),
    "ebic of a correlation": lambda: select.ebic(tg.correlation(X), weights=WEIGHTS),
    "ebic of a covariance": lambda: select.ebic(tg.empirical_covariance(X)),
}


@pytest.mark.parametrize("name", CHOICES)
def test_its_options_reproduce_it_and_its_density_is_in_the_samples_units(name):
    torch.save(CHOICES[name](), file := io.BytesIO())
    choice = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    again = tg.solve(np.cov(X.T, bias=True), choice.penalty, **choice.options)
    torch.testing.assert_close(
        again.partial_correlation, choice.result.partial_correlation, rtol=0, atol=1e-3
    )
    expected = scipy.stats.multivariate_normal(X.mean(0), again.covariance).logpdf(TEST)
    np.testing.assert_allclose(choice.log_prob(TEST), expected, atol=0.01)
    assert f"penalize_diagonal={name == 'stars'}" in repr(choice)
    assert ("scale='correlation'" in repr(choice.result)) == choice.standardized


def test_it_says_when_it_cannot_know_the_units():
    bare = select.ebic(np.cov(X.T, bias=True), 200)
    with pytest.raises(ValueError, match="pass the samples' mean"):
        bare.log_prob(TEST)
    expected = select.ebic(tg.correlation(X)).log_prob(TEST)
    torch.testing.assert_close(bare.log_prob(TEST, X.mean(0)), expected)
    with pytest.raises(ValueError, match="ranks or log-ratios"):
        select.ebic(tg.correlation(X, method="spearman")).log_prob(TEST)


def test_shrinkage_is_chosen_with_alpha():
    rng, shares = np.random.default_rng(0), [0.01, 0.3, 0.95]
    dense = rng.normal(size=(40, 30)) @ (np.eye(30) + rng.normal(size=(30, 30)) / 6)
    grid = {"alphas": [0.02, 0.01], "cv": 3}
    choice = select.cross_validate(dense, shrinkage=shares, **grid)
    each = [select.cross_validate(dense, shrinkage=share, **grid).scores for share in shares]
    torch.testing.assert_close(choice.shrinkage_scores, torch.stack(each))
    assert choice.shrinkage == shares[int(torch.stack(each).amax(1).argmax())] != 0.01
    assert select.mixture(dense, 1, shrinkage=shares, scale="mean", **grid).shrinkage != 0.01


@pytest.mark.parametrize("kind", ["dict", "pandas", "polars"])
def test_groups_may_be_a_dict_or_a_groupby(kind):
    table = pd.DataFrame(X, columns=list("abcdefgh"))
    parts, keyed = [table[:90], table[90:]], table.assign(site=["north"] * 90 + ["south"] * 110)
    groups = {
        "dict": lambda: dict(zip(["north", "south"], parts, strict=True)),
        "pandas": lambda: keyed.groupby("site"),
        "polars": lambda: (
            pytest.importorskip("polars").from_pandas(keyed).group_by("site", maintain_order=True)
        ),
    }[kind]
    model = estimators.JointGraphicalLasso(0.1, 0.1).fit(groups())
    expected = estimators.JointGraphicalLasso(0.1, 0.1).fit(parts)
    np.testing.assert_allclose(model.precisions_, expected.precisions_)
    assert model.classes_.ravel().tolist() == ["north", "south"]
    grid = {"alphas": [0.1], "couplings": [0.1]}
    torch.testing.assert_close(*(select.joint(x, **grid).scores for x in (groups(), parts)))
