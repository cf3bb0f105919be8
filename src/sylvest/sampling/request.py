"""The options of a sample, checked against each other before anything is read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sylvest.errors import InputError, suggest
from sylvest.frame.tracts import Tract
from sylvest.io.limits import Limit
from sylvest.sampling.designs.probabilities import Seed

DESIGNS = ("lpm", "scps", "random", "stratified", "systematic", "one-per-stratum", "pps")
SPREADING = ("lpm", "scps", "one-per-stratum")
ALLOCATIONS = ("proportional", "equal", "neyman")

PLOTS = Limit(2_000_000, "plots", "Check `n`, and `spacing`, which is in metres.")
CANDIDATES = Limit(20_000_000, "candidates", "A few hundred for each plot are enough.")


@dataclass(frozen=True, kw_only=True)
class Request:
    """See `sample` for the meaning of each."""

    n: int | None
    design: str
    spread: Sequence[str] | None
    size: str | None
    probability: str | None
    stratified: bool
    allocation: str | Mapping[str, int]
    allocate_by: str | None
    radius: float | None
    tract: Tract | None
    spacing: float | None
    candidates: int | None
    keep: float | None

    def __post_init__(self) -> None:
        if self.design not in DESIGNS:
            raise InputError(f"There is no design {self.design!r}. {suggest(self.design, DESIGNS)}")
        if isinstance(self.allocation, str) and self.allocation not in ALLOCATIONS:
            raise InputError(
                f"There is no allocation {self.allocation!r}. {suggest(self.allocation, ALLOCATIONS)}"
            )
        for name in ("n", "candidates", "radius", "spacing"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name), whole=name in ("n", "candidates"))
        PLOTS.check((self.n or 0) * len(self.tract or Tract()), "`n`")
        CANDIDATES.check(self.candidates or 0, "`candidates`")
        self._check_size()
        self._check_conflicts()

    def first_phase_size(self) -> int:
        """By default, the first phase adds a three-hundredth of a random sample's variance."""
        counts = self.allocation.values() if isinstance(self.allocation, Mapping) else ()
        n = int(self.n or sum(counts) or 1)
        count = int(self.candidates or max(min(300 * n, 1_000_000), 20_000, 4 * n))
        return math.ceil(count / n) * n if self.design == "one-per-stratum" else count

    def _check_size(self) -> None:
        ways = {
            "`n`": self.n is not None,
            "`spacing`": self.spacing is not None,
            "`probability`": self.probability is not None,
            "an `allocation` by stratum": isinstance(self.allocation, Mapping),
            "one plot in each of the `strata`": self.design == "one-per-stratum" and self.stratified,
        }
        given = [way for way, is_given in ways.items() if is_given]
        if not given:
            raise InputError("Give `n`, the number of plots or tracts to draw.")
        if len(given) > 1 and not (
            isinstance(self.allocation, Mapping)
            and self.n == sum(self.allocation.values())
            and len(given) == 2
        ):
            raise InputError(f"Both {given[0]} and {given[1]} set the size of the sample. Give only one.")

    def _check_conflicts(self) -> None:
        design, unequal = self.design, self.size is not None or self.probability is not None
        allocated = self.allocation != "proportional"
        fixed = self.spacing or self.probability or design == "one-per-stratum"
        if (self.candidates or math.inf) < 2 * (self.n or 0):
            raise InputError("`candidates` must be at least twice `n`.")
        if design == "stratified" and not self.stratified:
            raise InputError("A stratified sample needs `strata`.")
        if allocated and not self.stratified:
            raise InputError("An `allocation` needs `strata`.")
        if allocated and fixed:
            raise InputError("An `allocation` shares out `n`, which this design does not take with strata.")
        if (self.allocation == "neyman") != (self.allocate_by is not None):
            raise InputError(
                "The allocation 'neyman' and `allocate_by`, the variable whose spread it follows, go together."
            )
        if design == "pps" and not unequal:
            raise InputError("The design 'pps' needs `size`, the variable that probabilities follow.")
        if design in ("random", "stratified") and unequal:
            raise InputError(f"The design {design!r} has equal probabilities. Use 'pps' or 'lpm'.")
        if self.size is not None and self.probability is not None:
            raise InputError("Give `size` or `probability`, not both.")
        if design == "one-per-stratum" and self.probability is not None:
            raise InputError("The design 'one-per-stratum' takes `size`, not `probability`.")
        if self.spread is not None and design not in SPREADING:
            raise InputError(f"The design {design!r} does not use `spread`. Use 'lpm' or 'scps'.")
        if self.spacing is not None and design != "systematic":
            raise InputError("`spacing` is for the design 'systematic'.")
        if self.tract is not None and self.radius is None:
            raise InputError("A tract needs the `radius` of its plots.")
        if self.tract is not None and self.tract.least_distance < 2 * (self.radius or 0):
            raise InputError("The plots of the tract overlap. Set them at least two radii apart.")


def check_positive(name: str, value: object, *, whole: bool = False) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 < float(value) < math.inf
        or (whole and value % 1)
    ):
        raise InputError(f"`{name}` is {value!r}, but must be a positive {'whole ' if whole else ''}number.")


def recorded(seed: Seed) -> tuple[np.random.Generator, int | None]:
    """A generator, and the seed that makes it again. Without one, a seed is made up."""
    if isinstance(seed, np.random.Generator):
        return seed, None
    number = int(np.random.default_rng().integers(10**9)) if seed is None else seed
    if not isinstance(number, int | np.integer) or number < 0:
        raise InputError(f"`seed` is {seed!r}, but must be a whole number of 0 or more.")
    return np.random.default_rng(number), int(number)
