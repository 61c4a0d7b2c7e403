"""The kinds of end that an axis can have. The solver asks what an end does, never its name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class End:
    """How one side of a line is closed. With all of these false, it is a wall."""

    name: str
    is_dirichlet: bool = False  # u is given at the end's node: 0, unless it takes a level
    takes_level: bool = False  # the user gives a function of time, as in { value = 1 }
    is_outlet: bool = False  # u has no slope there, and what the flow carries leaves
    is_periodic: bool = False
    is_carried: bool = False  # the level enters with the water, and not at a given rate
    transfers: bool = False  # u leaves at the rate at which the level enters
    is_open: bool = False  # a run puts hidden cells in its place

    def __str__(self) -> str:
        return self.name

    @property
    def is_absorbing(self) -> bool:
        """Whether u is 0 at the end and beyond it, so that its node is no unknown."""
        return self.is_dirichlet and not self.takes_level

    @property
    def is_held(self) -> bool:
        """Whether its node is an unknown that is set to the level, and not solved for."""
        return self.is_dirichlet and self.takes_level

    @property
    def is_inflow(self) -> bool:
        """Whether its level sets a flux into the box."""
        return self.takes_level and not self.is_dirichlet

    @property
    def has_half_cell(self) -> bool:
        """Whether its node is solved for, and stands for half a cell."""
        return not (self.is_dirichlet or self.is_periodic)

    @property
    def is_continued(self) -> bool:
        """Whether a fractional derivative sees the end's own value beyond it."""
        return self.takes_level or self.is_outlet

    @property
    def is_wall(self) -> bool:
        """Whether nothing crosses it, and nothing lies beyond it."""
        return self.has_half_cell and not self.is_continued

    @property
    def stops_the_flow(self) -> bool:
        """Whether what the flow carries to it piles up there."""
        return self.has_half_cell and not (self.is_outlet or self.is_carried)

    @property
    def leaks(self) -> bool:
        """Whether what crosses it depends on u, so that the mass inside is not known ahead."""
        return self.is_dirichlet or self.is_outlet or self.transfers

    @property
    def is_exit(self) -> bool:
        """Whether anything may leave by it; water does so where it flows out by an inflow end."""
        return self.leaks or self.is_carried


ABSORBING = End("absorbing", is_dirichlet=True)
REFLECTING = End("reflecting")
PERIODIC = End("periodic", is_periodic=True)
VALUE = End("value", is_dirichlet=True, takes_level=True)

ENDS = {
    end.name: end
    for end in (
        ABSORBING,
        REFLECTING,
        PERIODIC,
        End("outflow", is_outlet=True),
        VALUE,
        End("inflow", takes_level=True, is_carried=True),
        End("flux", takes_level=True),
        End("transfer", takes_level=True, transfers=True),
        End("open", is_outlet=True, is_open=True),
    )
}
