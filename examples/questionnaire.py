"""A questionnaire's network, and how far to trust it: ``python examples/questionnaire.py [FILE]``.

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


def split(answers: pd.DataFrame, column: str | None) -> list[pd.DataFrame]:
    if column is None:
        return [answers[: len(answers) // 2], answers[len(answers) // 2 :]]
    if column not in answers or answers[column].nunique() != 2:
        raise ValueError(f"--groups must name a column with two values, and {column!r} is not one.")
    if unknown := answers[column].isna().sum():
        print(f"Leaving {unknown} rows that have no {column!r} out of the comparison.")
    return [rows.drop(columns=column) for _, rows in answers.groupby(column)]


def main(
    file: Path | None = None,
    resamples: int = 1000,
    output: Path = Path("questionnaire.png"),
    groups: str | None = None,
    **form: str | None,
) -> pd.DataFrame:
    answers = generated() if file is None else read_table(file, groups=groups, **form)
    parts, answers = split(answers, groups), answers.drop(columns=groups or [])
    S = tg.correlation(answers, missing="drop")
    choice = tg.select.ebic(S)
    spread = tg.select.bootstrap(answers, choice.alpha, n_resamples=resamples, missing="drop")
    edges = spread.to_pandas()
    print(f"{len(answers.dropna())} of {len(answers)} rows are complete.")
    print(choice, edges.head(10).round(3), sep="\n")
    print(f"{(edges.frequency >= 0.95).sum()} edges are in at least 95% of the resamples.")

    tests, nodes = tg.inference.edge_tests(S), tg.inference.centrality(choice)
    stability = tg.inference.stability(answers, n_resamples=max(resamples, 10), missing="drop")
    comparison = tg.inference.compare(*parts, n_permutations=max(resamples, 19), missing="drop")
    print(
        tests, nodes.to_pandas().nlargest(5, "strength").round(3), stability, comparison, sep="\n"
    )

    figure, (top, bottom) = plt.subplots(2, 3, figsize=(15, 11), layout="constrained")
    scales = [str(name).rstrip("0123456789_") for name in answers]
    tg.plot.network(choice, ax=top[0], groups=scales if len(set(scales)) < len(scales) else None)
    tg.plot.edge_tests(tests, ax=top[1])
    tg.plot.centrality(nodes, ax=top[2])
    tg.plot.selection(choice, ax=bottom[0])
    tg.plot.comparison(comparison, ax=bottom[1], show="structure")
    tg.plot.stability(stability, ax=bottom[2])
    figure.savefig(output, dpi=80)
    plt.close(figure)
    print(f"Wrote {output}")
    return edges


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_file_arguments(parser)
    parser.add_argument("--resamples", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("questionnaire.png"))
    parser.add_argument("--groups", help="a column with two values, whose groups to compare")
    with exit_on_bad_input():
        main(**vars(parser.parse_args()))
