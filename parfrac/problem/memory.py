"""Exchange with immobile zones, as a set of rates and capacities.

R u_t + sum of capacity_j w_j' = ...,   w_j' = rate_j (u - w_j),   w_j = 0 or u at the start
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError, Mistakes
from parfrac.inputs import values

MAX_RATES = 200
# Beyond these, the zones' arithmetic fails. A lower order differs from this one by round-off.
_LEAST_ORDER, _LARGEST = 1e-12, 1e100
# A power law's rates, in units of one over the run's length, and how many lie between them.
_SLOWEST, _FASTEST, _RATES = 1e-3, 1e6, 24
# So many times its first length a run can be extended before the slowest rate is too fast.
LONGEST_EXTENSION = 50
# Before this share of a run, the fastest rate is too slow.
EARLIEST = 1e-5


class Zones(NamedTuple):
    """The rate and the capacity of each immobile zone."""

    rates: Array
    capacities: Array


@dataclass(frozen=True)
class Rates:
    """Zones that the user lists."""

    rates: tuple[float, ...]
    capacities: tuple[float, ...]
    initial: str | None = None

    def __str__(self) -> str:
        return f"rates {list(self.rates)} with capacities {list(self.capacities)}{_start(self)}"

    @property
    def total_capacity(self) -> float:
        return sum(self.capacities)

    def zones(self, duration: float) -> Zones:
        return Zones(np.array(self.rates), np.array(self.capacities))


@dataclass(frozen=True)
class PowerLaw:
    """The term `capacity D_t^order u`, with a Riemann-Liouville derivative."""

    order: float
    capacity: float
    initial: str | None = None

    def __str__(self) -> str:
        law = f"a power law of order {self.order:.12g} with capacity {self.capacity:.12g}"
        return law + _start(self)

    @property
    def total_capacity(self) -> float:
        return math.inf

    def zones(self, duration: float) -> Zones:
        """Zones that stand for it over a run of this length.

        The law is a continuum of zones, with a capacity of `capacity sin(pi order) / pi` times
        `rate^(order - 1)` for each unit of log(rate). The trapezoid rule in log(rate) takes it to
        about 1e-4. The rule's two endless tails are geometric series, and each becomes one zone
        with the same two leading moments.
        """
        order, spacing = self.order, math.log(_FASTEST / _SLOWEST) / (_RATES - 1)
        rates = np.geomspace(_SLOWEST, _FASTEST, _RATES) / duration
        density = self.capacity * math.sin(math.pi * order) / math.pi * spacing

        def tail(last: float, power: float) -> float:
            """The sum of capacity times rate^power over the rule's nodes beyond the last."""
            exponent = order - 1 + power
            return float(density * last**exponent / math.expm1(abs(exponent) * spacing))

        slow, fast = tail(rates[0], 2) / tail(rates[0], 1), tail(rates[-1], 0) / tail(rates[-1], -1)
        capacities = [tail(rates[0], 1) / slow, *density * rates ** (order - 1), tail(rates[-1], 0)]
        return Zones(np.array([slow, *rates, fast]), np.array(capacities))


Memory = Rates | PowerLaw
EQUILIBRIUM = "equilibrium"


def _start(memory: Memory) -> str:
    return ", starting in equilibrium" * (memory.initial == EQUILIBRIUM)


def read_memory(given: Any, parameters: values.Parameters) -> Memory | None:
    """None if there is no capacity, and so no memory."""
    if given is None or isinstance(given, Rates | PowerLaw):
        return given
    entries = dict(values.table(given))
    for key in [key for key in entries if values.spelling(str(key)) == "initial"]:
        mistakes = Mistakes()
        initial = mistakes.read("initial", values.choice, entries.pop(key), ("empty", EQUILIBRIUM))
        memory = mistakes.read("", read_memory, entries, parameters)
        mistakes.raise_any()
        return memory and replace(memory, initial=initial)
    if values.has_key(given, "order"):
        return _power_law(values.record(given, ["order", "capacity"]), parameters)
    if not values.has_key(values.table(given), "rates"):
        raise InputError(
            "give { rates = [...], capacities = [...] } or { order = ..., capacity = ... }"
        )
    mistakes = Mistakes()
    rates, capacities = (
        mistakes.read(key, _amounts, value, parameters)
        for key, value in sorted(
            values.record(given, ["rates", "capacities"]).items(), reverse=True
        )
    )
    mistakes.raise_any()
    assert rates is not None and capacities is not None
    if len(rates) != len(capacities):
        raise InputError(
            f"there are {len(rates)} rates and {len(capacities)} capacities; give as many of each"
        )
    kept = [zone for zone in zip(rates, capacities, strict=True) if all(zone)]
    return Rates(tuple(r for r, _ in kept), tuple(c for _, c in kept)) if kept else None


def _power_law(entries: dict[str, Any], parameters: values.Parameters) -> PowerLaw | None:
    mistakes = Mistakes()
    order = mistakes.read("order", values.number, entries["order"], parameters)
    capacity = mistakes.read("capacity", _amount, entries["capacity"], parameters)
    if order is not None and not 0 < order < 1:
        mistakes.add("order", f"{order:g} is outside (0, 1); for order 1, give retardation instead")
    mistakes.raise_any()
    return PowerLaw(max(order, _LEAST_ORDER), capacity) if order and capacity else None


def _amounts(given: Any, parameters: values.Parameters) -> list[float]:
    listed = list(given) if values.is_list(given) else [given]
    if len(listed) > MAX_RATES:
        raise InputError(f"there are {len(listed)} and the limit is {MAX_RATES}; use fewer")
    return [_amount(value, parameters) for value in listed]


def _amount(given: Any, parameters: values.Parameters) -> float:
    if (amount := values.number(given, parameters)) < 0:
        raise InputError(f"{amount:g} is negative; give a value of 0 or more")
    if amount > _LARGEST:
        raise InputError(f"{amount:g} is too large; give at most {_LARGEST:g}")
    return amount
