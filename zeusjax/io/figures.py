"""Writing a figure, in the format that its file name asks for."""

from pathlib import Path

from matplotlib.figure import Figure

from ..core.errors import InputError
from ..core.files import PathLike, atomic_path

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_format(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"Cannot draw {path}: its name must end in one of {', '.join(FORMATS)}.")


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110, format=Path(path).suffix.lower()[1:])


def as_text(text: object) -> str:
    """A user's words, in which Matplotlib will see no TeX."""
    return str(text).replace("$", r"\$")
