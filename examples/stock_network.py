"""Draw a network of stocks, coloured by sector: ``python examples/stock_network.py [FILE]``.

FILE has daily prices in order, a column for each stock: a CSV, or an .npz with ``X``, ``names``
and ``sectors``. With none, a market is generated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from text_tables import read_cells
from user_files import add_file_arguments, exit_on_bad_input, read_table

import torchglasso as tg


def generated() -> tuple[pd.DataFrame, list[str]]:
    generator = np.random.default_rng(0)
    sectors = np.repeat(["Energy", "Financials", "Health", "Technology", "Utilities"], 16)
    market, own = generator.normal(size=(750, 1)), generator.standard_t(4, size=(750, 80))
    returns = 0.5 * market + generator.normal(size=(750, 5)).repeat(16, axis=1) + own
    return pd.DataFrame(100 * np.exp(0.01 * returns.cumsum(0))), sectors.tolist()


def read(file: Path, sectors: Path | None, **form: str | None) -> tuple[pd.DataFrame, list[str]]:
    prices = read_table(file, **form)
    if sectors is not None:
        known = dict(read_cells(sectors, form.get("encoding"))[0].iloc[:, :2].to_numpy())
        return prices, [known.get(str(name), "Unknown") for name in prices]
    if file.suffix.lower() == ".npz":
        with np.load(file) as arrays:
            if "sectors" in arrays:
                return prices, arrays["sectors"].tolist()
    return prices, ["Unknown"] * prices.shape[1]


def log_returns(prices: pd.DataFrame) -> pd.DataFrame:
    for name, column in prices.items():
        if column.dtype.kind not in "iuf" or (column <= 0).any():
            raise ValueError(f"Column {name!r} must hold prices: numbers above 0.")
    return np.log(prices).diff().iloc[1:]


def main(
    file: Path | None = None,
    sectors: Path | None = None,
    output: Path = Path("stock_network.png"),
    **form: str | None,
) -> float:
    prices, groups = generated() if file is None else read(file, sectors, **form)
    returns = log_returns(prices)

    # Ranks keep crashes and unadjusted splits from making edges.
    choice = tg.select.stars(returns, method="nonparanormal", missing="pairwise", min_ratio=0.2)
    sector = dict(zip(prices, groups, strict=True))
    edges = choice.result.edges()
    within = sum(abs(w) for a, b, w in edges if sector[a] == sector[b])
    share = within / (sum(abs(edge.partial_correlation) for edge in edges) or 1)
    print(choice, f"{share:.0%} of the edges' weight lies within sectors.", sep="\n")

    figure, axis = plt.subplots(figsize=(9.5, 7), layout="constrained")
    tg.plot.network(choice, ax=axis, groups=groups, threshold=0.01)
    figure.savefig(output, dpi=100)
    plt.close(figure)
    print(f"Wrote {output}")
    return share


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_file_arguments(parser)
    parser.add_argument("--sectors", type=Path, help="a CSV with a header: stock, sector")
    parser.add_argument("--output", type=Path, default=Path("stock_network.png"))
    with exit_on_bad_input():
        main(**vars(parser.parse_args()))
