"""Making figures and saving them, without pyplot and so without a display."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from parfrac.errors import InputError

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".gif")
_FRAME_MILLISECONDS = 120


def new_figure(width: float = 7.0, height: float = 4.5) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(
            f"{path} is no kind of picture; end its name in one of {', '.join(_FORMATS)}"
        )
    if not path.parent.is_dir():
        raise InputError(f"the directory {path.parent} does not exist; make it first")


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=130)


def save_frames(figures: Iterable[Figure], path: Path) -> None:
    def image(figure: Figure) -> Image.Image:
        figure.set_dpi(80)
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        return Image.fromarray(pixels[..., :3]).quantize()

    first, *rest = map(image, figures)
    first.save(path, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)
