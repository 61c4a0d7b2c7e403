"""The columns that a fit's table leaves unread, of which some say where a value was measured."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array
from parfrac.errors import InputError
from parfrac.inputs.headings import Heading
from parfrac.inputs.selection import holds, some_of

_PLACE_WORDS = (
    "x y z distance dist position pos chainage km depth elevation height easting northing "
    "lat latitude lon longitude abstand entfernung distanz tiefe distancia profondeur"
)
# These part a long table into series. With other words, as in "logger temp", they do not.
_SERIES_WORDS = (
    "probe well station site location loc logger sensor sonde device instrument serial port "
    "piezometer borehole transect reach messstelle standort siteid stationid wellid loggerid "
    "parameter variable unit units"
)
_LABEL_WORDS = "id name no nr number code label sn sampling monitoring"


def _is_a_place(heading: str) -> bool:
    words = {*Heading(heading).words}
    return bool(words & {*_PLACE_WORDS.split()}) and not words & {"water", "gage", "gauge"}


def is_a_series(heading: str) -> bool:
    words = {*Heading(heading).words} - {*_LABEL_WORDS.split()}
    return bool(words) and words <= {*_SERIES_WORDS.split()}


def check_probe(left: Mapping[str, Sequence[str]], probe: str, position: Sequence[float]) -> None:
    """Values go to the only probe if the table has no place, so refuse one that seems to."""
    for heading, cells in left.items():
        stated = {cell for cell in cells if re.search("[0-9]", cell)}
        if _is_a_place(heading) and not all(any(holds(c, x) for x in position) for c in stated):
            raise InputError(
                f"its column {heading!r} looks like a place, and not that of the probe {probe!r}; "
                f"take it with columns = {{ {AXIS_NAMES[len(position) - 1]} = {heading!r} }}, or "
                f"if the probe is right, remove the column or head the values {probe!r}"
            )


def merged(
    left: Mapping[str, Sequence[str]], curves: Sequence[Hashable], times: Array, has_places: bool
) -> Iterator[str]:
    """Warnings of columns whose entries differ along one of the `curves`, which each row names.

    Several sites are refused, unless the table `has_places` of its own for them.
    """
    moments = list(zip(curves, times.tolist(), strict=True))

    def parts(groups: Sequence[Hashable], cells: Sequence[str]) -> bool:
        pairs = {
            (group, cell.casefold()) for group, cell in zip(groups, cells, strict=True) if cell
        }
        return len(pairs) > len({group for group, _ in pairs})

    for heading, cells in left.items():
        # Whatever its heading, a few labels that come back at the same times mark series.
        has_labels = len(set(cells)) <= np.sqrt(len(cells)) and parts(moments, cells)
        if has_labels or ((is_a_series(heading) or _is_a_place(heading)) and parts(curves, cells)):
            text = (
                f"rows with {some_of(cells)} under {heading!r} would be fitted as one curve; keep "
                f"one kind with rows = {{ {heading!r} = {next(filter(None, cells))!r} }}, give "
                "each its own probe or place, or remove the column"
            )
            if is_a_series(heading) and not has_places:
                raise InputError(text)
            yield text.replace("would be", "are", 1)
