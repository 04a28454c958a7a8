"""Live progress of a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text


@contextmanager
def live_progress(title: str) -> Iterator[Callable[[Any], None]]:
    """Give a function to call with each iterate. A terminal shows one line; a log gets all."""
    console = Console()

    def line(step: Any) -> Text:
        return Text(
            f"{title} {step.iteration:4d}  objective {step.objective:<14.8g} violation "
            f"{step.violation:.1e}  optimality {step.optimality:.1e}  {step.time:.2f} s"
        )

    if not (console.is_terminal or console.is_jupyter):
        yield lambda step: console.print(line(step), soft_wrap=True)
        return
    spinner = Spinner("dots", Text(title))
    with Live(spinner, console=console, refresh_per_second=10) as live:
        yield lambda step: spinner.update(text=line(step))
        live.update(spinner.text)
