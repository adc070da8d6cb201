"""A questionnaire's network, with error bars: ``python examples/questionnaire.py [FILE]``.

FILE has a row for each respondent and a column for each item: a CSV, or an .npz with ``X`` and
``names``. Rows with a gap are dropped. With no file, answers are generated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from user_files import add_file_arguments, exit_on_bad_input, read_table

import torchglasso as tg


def generated() -> pd.DataFrame:
    """Four traits of five items each, answered from 1 to 6, with a few answers missing."""
    generator = np.random.default_rng(0)
    traits = generator.normal(size=(600, 4)).repeat(5, axis=1) * generator.choice([-1, 1, 1], 20)
    answers = np.clip(np.round(3.5 + traits + generator.normal(size=traits.shape)), 1, 6)
    answers[generator.random(answers.shape) < 0.005] = np.nan
    return pd.DataFrame(answers, columns=[f"{t}{i}" for t in "ABCD" for i in range(1, 6)])


def main(
    file: Path | None = None,
    resamples: int = 1000,
    output: Path = Path("questionnaire.png"),
    **form: str | None,
) -> pd.DataFrame:
    answers = generated() if file is None else read_table(file, **form)
    n = len(answers.dropna())
    choice = tg.select.ebic(tg.correlation(answers, missing="drop"), n)
    spread = tg.select.bootstrap(answers, choice.alpha, n_resamples=resamples, missing="drop")
    edges = spread.to_pandas()
    print(f"{n} of {len(answers)} rows are complete.", choice, edges.head(10).round(3), sep="\n")
    print(f"{(edges.frequency >= 0.95).sum()} edges are in at least 95% of the resamples.")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(12, 6), width_ratios=[3, 2], layout="constrained"
    )
    scales = [str(name).rstrip("0123456789_") for name in answers]
    tg.plot.network(choice, ax=left, groups=scales if len(set(scales)) < len(scales) else None)
    tg.plot.selection(choice, ax=right)
    figure.savefig(output, dpi=90)
    plt.close(figure)
    print(f"Wrote {output}")
    return edges


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_file_arguments(parser)
    parser.add_argument("--resamples", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("questionnaire.png"))
    with exit_on_bad_input():
        main(**vars(parser.parse_args()))
