"""Progress bars."""

from typing import Any


def progress_bar(title: str, total: int | None, unit: str, shown: bool = True) -> Any:
    from tqdm.auto import tqdm

    return tqdm(desc=title, total=total, unit=f" {unit}", disable=not shown)
