"""
The catalogue of the corpus: every case, and the split that sets a third of them aside.

Example:
    >>> task = CASES["lynx"].load("removed_40", seed=1)
    >>> task.score(fit_gpsde(task.train, **task.options), seed=1).score / task.baseline()
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import corpus_tables as tables
import numpy as np
from corpus_tasks import Task, experiments_task, halves_task, mocap_task, panel_task, series_task, sysid_task
from datasets import SYSID, load_emps, load_mocap, load_silverbox, load_sysid, load_tanks, load_two_tanks

FAMILIES = ("series", "panels", "records")
# Variant -> the fraction of the rows that a seed removes.
VARIANTS = {"dense": 0.0, "removed_30": 0.3, "removed_40": 0.4, "removed_60": 0.6}
QUICK = ("lynx", "AirPassengers", "BJsales", "beav1", "BodyWeight", "Indometh", "gas_furnace", "dryer")
# Like the core cases, these had been looked at before the split, and so cannot be held out.
_SEEN = ("edcT", "BJsales_lead")


@dataclass(frozen=True)
class Case:
    """
    One data set under one protocol.

    :param family: One of ``FAMILIES``. ``"records"`` are input-output records and motion capture.
    :param credit: The R package and item, or the authors.
    :param kind: What the data holds.
    :param build: Makes the task from the fraction to remove, a seed and the data directory.
    :param variants: The keys of ``VARIANTS`` that the protocol has.
    :param core: Whether it is one of the cases that the project's targets are stated for.
    :param irregular: Whether it is a series whose own times are irregular.
    :param slow: Whether it runs only when it is named.
    :param split: ``"development"``, or ``"held_out"`` for a case that no design decision may rest on.
    """

    name: str
    family: str
    credit: str
    kind: str
    build: Callable[[float, int, Path], Task]
    variants: tuple[str, ...] = ("dense",)
    core: bool = False
    irregular: bool = False
    slow: bool = False
    split: str = "development"

    def load(self, variant: str = "dense", seed: int = 0, data_dir: str | Path = "data") -> Task:
        """Read the data and apply the protocol. The seed picks the rows that the variant removes, and no more."""
        if variant not in self.variants:
            raise ValueError(f"{self.name} has no variant {variant!r}. Choose one of {', '.join(self.variants)}.")
        return self.build(VARIANTS[variant], seed, Path(data_dir))


def _series(name: str, source: tables.Series, core: bool = False, irregular: bool = False) -> Case:
    def build(removed: float, seed: int, _: Path) -> Task:
        return series_task(source.read(irregular), source.horizon, removed, seed)

    credit = f"{source.package}::{source.item}"
    return Case(name, "series", credit, source.kind, build, ("dense", "removed_40"), core, irregular)


def _panel(name: str, source: tables.Panel, core: bool = False) -> Case:
    def build(*_: object) -> Task:
        return panel_task(source.read(), source.given)

    return Case(name, "panels", f"{source.package}::{source.item}", source.kind, build, core=core)


def _forced(name: str, source: tables.Forced) -> Case:
    def build(*_: object) -> Task:
        return halves_task(source.read(), state_dim=2)

    return Case(name, "records", f"{source.package}::{source.item}", source.kind, build)


def _five_sets(name: str) -> Case:
    def build(removed: float, seed: int, data_dir: Path) -> Task:
        return sysid_task(load_sysid(name, data_dir, removed, seed), state_dim=4)

    variants = ("dense", "removed_30", "removed_60")
    return Case(name, "records", "Doerr et al. 2018", "a laboratory process", build, variants, core=True)


def _file(name: str, credit: str, kind: str, read: Callable[[Path], Task], slow: bool = False) -> Case:
    return Case(name, "records", credit, kind, lambda removed, seed, data_dir: read(data_dir), core=True, slow=slow)


def _cascaded_tanks(data_dir: Path) -> Task:
    return experiments_task(load_tanks(data_dir), state_dim=2)


def _two_tanks(data_dir: Path) -> Task:
    return experiments_task(load_two_tanks(data_dir), state_dim=2)


def _emps(data_dir: Path) -> Task:
    return experiments_task(load_emps(data_dir), state_dim=2)


def _silverbox(data_dir: Path) -> Task:
    return experiments_task(load_silverbox(data_dir), num_samples=32, state_dim=2, interpolation="cubic")


def _mocap09(data_dir: Path) -> Task:
    return mocap_task(load_mocap(data_dir, "09"), frames=100, state_dim=5)


def _mocap35(data_dir: Path) -> Task:
    return mocap_task(load_mocap(data_dir, "35"), frames=300, state_dim=5)


def _set_aside(cases: Sequence[Case]) -> list[Case]:
    """
    Mark a third of all the cases as held out, among those that had not been looked at.

    Regular series, irregular series, panels and records are shuffled apart, and each gives up the same share.
    Adding a case deals them all again, so once the split is in use a new case belongs in ``_SEEN``.
    """
    groups: dict[tuple[str, bool], list[str]] = {}
    for case in cases:
        if not case.core and case.name not in _SEEN:
            groups.setdefault((case.family, case.irregular), []).append(case.name)
    rng = np.random.default_rng(0)
    places = {}
    for names in groups.values():
        for name, rank in zip(sorted(names), rng.permutation(len(names)), strict=True):
            places[name] = (rank + 0.5) / len(names)
    held_out = sorted(places, key=places.__getitem__)[: len(cases) // 3]
    return [replace(case, split="held_out") if case.name in held_out else case for case in cases]


_ALL = [
    *(_series(name, source, core=True) for name, source in tables.CORE_SERIES.items()),
    *(_series(name, source) for name, source in tables.REGULAR_SERIES.items()),
    *(_series(name, source, irregular=True) for name, source in tables.IRREGULAR_SERIES.items()),
    *(_panel(name, source, core=True) for name, source in tables.CORE_PANELS.items()),
    *(_panel(name, source) for name, source in tables.PANELS.items()),
    *(_five_sets(name) for name in SYSID),
    _file("cascaded_tanks", "Schoukens, Mattsson, Wigren and Noël 2016", "tanks that overflow", _cascaded_tanks),
    _file("two_tanks", "Wigren, Uppsala University", "two measured levels", _two_tanks),
    _file("emps", "Janot, Gautier and Brunot 2019", "an integrator with dry friction", _emps),
    _file("mocap09", "CMU Graphics Lab motion capture database", "running, in 50 channels", _mocap09),
    _file("mocap35", "CMU Graphics Lab motion capture database", "walking, in 50 channels", _mocap35),
    _file("silverbox", "Wigren and Schoukens 2013", "a Duffing oscillator", _silverbox, slow=True),
    *(_forced(name, source) for name, source in tables.FORCED.items()),
]
CASES = {case.name: case for case in _set_aside(_ALL)}


def select(split: str = "all", families: Collection[str] = FAMILIES, names: Sequence[str] | None = None) -> list[Case]:
    """The cases in a split and in some families, among ``names`` or else among all that are not slow."""
    if names is None:
        names = [name for name, case in CASES.items() if not case.slow]
    cases = [CASES[name] for name in names]
    return [case for case in cases if split in ("all", case.split) and case.family in families]
