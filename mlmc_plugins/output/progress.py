"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt} of about {total_fmt} path-steps, {elapsed}"


@contextlib.contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[Callable[[int, float], None]]:
    """Gives a function of the cost so far and the forecast. Quick runs show nothing."""
    if not shown:
        yield lambda cost, forecast: None
        return
    from tqdm import tqdm

    label = label if len(label) <= 36 else f"{label[:35]}…"
    with tqdm(
        desc=label, total=1, unit_scale=True, bar_format=_LAYOUT, leave=False, delay=0.3, miniters=0
    ) as bar:

        def show(cost: int, forecast: float) -> None:
            bar.total = max(cost, forecast, 1)
            bar.update(cost - bar.n)

        yield show
