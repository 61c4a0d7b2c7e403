"""`parfrac example`."""

import argparse
from importlib.resources import files

from parfrac.errors import InputError, suggestion


def execute(arguments: argparse.Namespace) -> int:
    bundled = {
        entry.name.removesuffix(".toml"): entry.read_text(encoding="utf-8")
        for entry in sorted((files("parfrac") / "examples").iterdir(), key=lambda entry: entry.name)
        if entry.name.endswith(".toml")
    }
    if arguments.name is None:
        for name, text in bundled.items():
            print(f"{name:16}{text.splitlines()[0].removeprefix('# ')}")
        return 0
    name = arguments.name.lower().removesuffix(".toml")
    if name not in bundled:
        raise InputError(f"there is no example {arguments.name!r}; {suggestion(name, bundled)}")
    print(bundled[name], end="")
    return 0
