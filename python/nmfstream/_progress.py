"""A progress bar and a report, in a notebook or on a terminal."""

import html
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Bar = Callable[[str, float, str], None]
# The seconds before an unrequested bar appears, and the seconds between two redraws.
_DELAY, _REDRAW = 1.0, 0.2


def _is_in_a_notebook() -> bool:
    shell = sys.modules.get("IPython")
    return shell is not None and hasattr(shell.get_ipython(), "kernel")


@contextmanager
def bar(is_wanted: bool | None) -> Iterator[Bar | None]:
    """Yields a function that draws a progress bar, or `None` for no bar.

    If `is_wanted` is `None`, a bar is shown in a notebook or on a terminal. It is erased when the job ends.
    """
    is_in_a_notebook = _is_in_a_notebook()
    if not (is_in_a_notebook or (sys.stderr and sys.stderr.isatty()) if is_wanted is None else is_wanted):
        yield None
        return
    due = time.monotonic() + (_DELAY if is_wanted is None else 0)
    handle: Any = None

    def draw(line: str, markup: str) -> None:
        nonlocal handle
        if not is_in_a_notebook:
            print(
                f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K",
                end="",
                file=sys.stderr,
                flush=True,
            )
            handle = sys.stderr
            return
        content: dict[str, Any] = {"text/plain": line, "text/html": markup}
        if handle is None:
            handle = sys.modules["IPython"].display.display(content, raw=True, display_id=True)
        else:
            handle.update(content, raw=True)

    def show(activity: str, share: float, words: str) -> None:
        nonlocal due
        if activity and time.monotonic() >= due:
            due = time.monotonic() + _REDRAW
            markup = f'<b>{activity}</b> <progress value="{share:.3f}"></progress> {html.escape(words)}'
            draw(f"{activity} [{'=' * int(10 * share):10}] {words}", markup)

    try:
        yield show
    finally:
        if handle is not None:
            draw("", "")


def framed(page: str) -> str:
    """Wraps a whole HTML page in an iframe, which keeps it apart from the notebook's own styles."""
    return f'<iframe sandbox srcdoc="{html.escape(page)}" style="width:100%;height:640px;border:0"></iframe>'
