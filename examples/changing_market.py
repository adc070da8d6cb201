"""How a network of stocks changes over time: ``python examples/changing_market.py [FILE]``.

FILE is as for ``stock_network.py``. The days are cut into periods, whose graphs are fitted
together. Then the common factors are taken out, to see which links remain.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from stock_network import generated, log_returns
from user_files import add_file_arguments, exit_on_bad_input, read_table

import torchglasso as tg


def main(
    file: Path | None = None,
    stocks: int = 40,
    periods: int = 3,
    output: Path = Path("changing_market.png"),
    **form: str | None,
) -> tuple[tg.models.JointResult, tg.models.LatentResult]:
    prices = generated()[0] if file is None else read_table(file, **form)
    returns = log_returns(prices.iloc[:, :stocks]).dropna()
    if not 1 <= periods <= len(returns) // 10:
        raise ValueError(f"{len(returns)} complete days cannot make {periods} periods of ten.")
    # Ranks keep crashes and unadjusted splits from making edges.
    scores = pd.DataFrame(tg.nonparanormal(returns).numpy(), columns=returns.columns)
    parts = [scores.iloc[days] for days in np.array_split(np.arange(len(scores)), periods)]

    changing = tg.select.joint(parts, link="sequence", criterion="cv", n_alphas=6, n_couplings=6)
    hidden = tg.select.latent(scores, n_alphas=6, min_ratio=0.04)
    print(changing, hidden, hidden.result.to_pandas().head().round(3), sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 7), layout="constrained")
    names = [f"period {k + 1}" for k in range(periods)]
    tg.plot.shared(changing, ax=left, classes=names, threshold=0.05)
    tg.plot.network(hidden, ax=right, layout="circle")
    left.set_title("Links of 0.05 or more")
    right.set_title(f"Given {int(hidden.result.rank)} hidden factor(s)")
    figure.savefig(output, dpi=80)
    plt.close(figure)
    print(f"Wrote {output}")
    return changing.result, hidden.result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_file_arguments(parser)
    parser.add_argument("--stocks", type=int, default=40, help="take this many columns")
    parser.add_argument("--periods", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("changing_market.png"))
    with exit_on_bad_input():
        main(**vars(parser.parse_args()))
