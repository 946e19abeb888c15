"""Progress of the slow steps before Lightning's own bar appears."""

from rich.console import Console
from rich.progress import Progress


def progress_bar() -> Progress:
    """Bars on standard error that vanish when they end, and show only in a terminal."""
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)
