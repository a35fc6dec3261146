"""The binary genetic algorithm of Aitzhanov's thesis (SDU University, 2024), a generation to a batch."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ocp import progress
from ocp.calibration.options import Genetics
from ocp.model.parts import Array


def evolve(
    costs_of: Callable[[Array], Array],
    size: int,
    settings: Genetics,
    random: np.random.Generator,
    founder: Array | None = None,
) -> Array:
    """The best point found in the unit cube of `size` dimensions. `founder` joins the first generation.

    The two fittest individuals so far are the parents. Crossing them at the middle bit gives two
    children, and the next generation consists of copies of those, each bit flipped with a probability.
    """
    places = np.arange(settings.bits)[::-1]
    top, length = 2**settings.bits - 1, size * settings.bits
    population = random.random((settings.population, length)) < 0.5
    if founder is not None:
        population[0] = ((np.round(founder * top).astype(np.int64)[:, None] >> places) & 1).ravel()

    def decoded(genomes: NDArray[np.bool_]) -> Array:
        return genomes.reshape(len(genomes), size, settings.bits) @ 2.0**places / top

    parents = population[:0]
    parent_costs = np.empty(0)
    first_half, sides = np.arange(length) < length // 2, np.arange(settings.population) % 2
    for generation in range(settings.generations):
        progress.report("Genetic algorithm", generation, settings.generations)
        costs = np.concatenate([parent_costs, costs_of(decoded(population))])
        fittest = np.argsort(costs, kind="stable")[:2]
        parents, parent_costs = np.concatenate([parents, population])[fittest], costs[fittest]
        children = np.where(first_half, parents, parents[::-1])
        population = children[sides] ^ (random.random(population.shape) < settings.mutation)
    return decoded(parents)[0]
