"""Which measurements of a wine depend on each other, given all the rest?

The data are 13 chemical measurements of 178 wines (Forina et al.), which scikit-learn ships.
"""

import torch
from sklearn.datasets import load_wine

import torchglasso as tg


def main() -> None:
    wine = load_wine()
    device = "cuda" if torch.cuda.is_available() else "cpu"
    result = tg.pista(tg.correlation(wine.data), 0.3, device=device)

    names, edges = wine.feature_names, result.edges()
    print(f"{len(edges)} of {len(names) * (len(names) - 1) // 2} pairs are linked:\n")
    for source, target, weight in edges:
        bar = ("+" if weight > 0 else "-") * max(1, round(40 * abs(weight)))
        print(f"{names[source]:>29} ~ {names[target]:<29} {weight:+.3f} {bar}")
    print(f"\n{result} on {device}")
    print(
        f"Certificate: the objective, {result.objective:.8f}, is within a duality gap of "
        f"{result.gap:.1e} per variable of the optimum."
    )


if __name__ == "__main__":
    main()
