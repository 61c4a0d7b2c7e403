"""Every scheme, by name."""

from parfrac.schemes.base import Scheme
from parfrac.schemes.douglas import Douglas, DouglasII, FractionalStepII
from parfrac.schemes.exponential import Exponential
from parfrac.schemes.factored import Factored
from parfrac.schemes.fractional_step import FractionalStep
from parfrac.schemes.peaceman_rachford import PeacemanRachford

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (
        Factored,
        Exponential,
        Douglas,
        DouglasII,
        PeacemanRachford,
        FractionalStep,
        FractionalStepII,
    )
}
