"""The parts that a model may have. Their order is that of the drift's inputs and of the summary's lines."""

from .base import Part
from .censoring import Censoring
from .cycles import Cycles
from .delay import Delay
from .effects import RecordEffects
from .elapsed import ElapsedTime
from .feedthrough import Feedthrough
from .impulses import Impulses
from .transform import Transform

PARTS: list[type[Part]] = [Transform, Impulses, Delay, Feedthrough, Cycles, ElapsedTime, RecordEffects, Censoring]
