"""The estimators' names and settings. This module is light, so that `ocp fit --help` can load it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

from ocp.files.entries import Entry

ESTIMATORS = ("least-squares", "poisson", "negative-binomial", "nelder-mead", "l-bfgs-b", "ga", "ga-nm", "nm-ga")
ALL = "all"


@dataclass(frozen=True)
class Genetics:
    """The genetic algorithm's settings; the defaults are those of Aitzhanov's thesis."""

    bits: int = 20
    population: int = 100
    generations: int = 300
    mutation: float = 0.1

    @classmethod
    def read(cls, table: Entry) -> Self:
        table.only("bits", "population", "generations", "mutation")
        if not 0 <= (mutation := table["mutation"].number(cls.mutation)) <= 1:
            raise table["mutation"].expected("a probability from 0 to 1")
        return cls(
            table["bits"].integer(cls.bits, 2, 52),
            table["population"].integer(cls.population, 2, 10_000),
            table["generations"].integer(cls.generations, 1, 100_000),
            mutation,
        )


@dataclass(frozen=True)
class Options:
    KEYS: ClassVar = ("estimator", "seed", "starts", "confidence", "genetic")

    estimator: str = ESTIMATORS[0]
    seed: int = 0
    starts: int = 32
    confidence: float = 0.95
    genetic: Genetics = Genetics()

    @classmethod
    def read(cls, setting: Callable[[str], Entry]) -> Self:
        if not 0 < (confidence := setting("confidence").number(cls.confidence)) < 1:
            raise setting("confidence").expected("a level between 0 and 1, such as 0.95")
        return cls(
            setting("estimator").choice((*ESTIMATORS, ALL), cls.estimator),
            setting("seed").integer(cls.seed, 0, 2**53),
            setting("starts").integer(cls.starts, 1, 1000),
            confidence,
            Genetics.read(setting("genetic")),
        )
