"""A cache for things that are costly to build and large to keep."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Built = TypeVar("Built")


class Recent(Generic[Built]):
    """It keeps the most recently used. Unlike `lru_cache`, it makes room before it builds."""

    def __init__(self, most: int) -> None:
        self._most, self._kept = most, dict[Hashable, Built]()

    def get(self, key: Hashable, build: Callable[[], Built]) -> Built:
        if key in self._kept:
            found = self._kept.pop(key)
        else:
            while len(self._kept) >= self._most:
                del self._kept[next(iter(self._kept))]
            found = build()
        self._kept[key] = found
        return found
