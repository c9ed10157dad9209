"""What all figures share. They are drawn without pyplot or a display."""

import io
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, SKY, RED, ORANGE, GREEN = "#0072b2", "#56b4e9", "#d55e00", "#e69f00", "#009e73"
DARK, GREY, PALE = "#222222", "#888888", "#e6e6e6"
_DPI = 130


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows only pyplot's figures by itself."""
        return save_png(self)


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def plain(text: object, longest: int = 32) -> str:
    """A user's name as a label: short, on one line, and never read as mathematics."""
    name = "".join(c if c.isprintable() else " " for c in str(text))
    if len(name) > longest:
        name = f"{name[: longest // 2]}…{name[-(longest // 2 - 1) :]}"
    return name.replace("$", r"\$")


def open_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def save_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(picture, format="png", dpi=_DPI, facecolor="white")
    return picture.getvalue()
