"""Seeded random variations of the three systems, each solved by the direct method and by the sweep.

    python -m benchmarks.robustness [VARIATIONS] [SEED]        (from the folder tests/)

A result is wrongly optimal if it is called optimal but costs over 1e-6 more than the best of the
others and of a reference solve at a tolerance of 1e-9.
"""

import sys

import numpy as np

import ocp

WEIGHTS = {
    "seai": ("P1", "P2", "w1", "w2", "w3", "w4"),
    "sqeiar": ("A1", "A2", "B1", "B2", "B3"),
    "sis": ("alpha1", "alpha2", "beta1", "beta2"),
}
SHARES = {"seai": "k", "sqeiar": "rho", "sis": "p"}


def variations(name, count, seed):
    """Rates from half to double, and weights from a tenth to tenfold, uniform in the logarithm."""
    model, random = ocp.load(name), np.random.default_rng(seed)
    for _ in range(count):
        values = {
            key: value * (10 if key in WEIGHTS[name] else 2) ** random.uniform(-1, 1)
            for key, value in model.values.items()
        }
        values[SHARES[name]] = min(values[SHARES[name]], 1.0)
        yield model.with_values(values)


def judge(model):
    """Whether the methods agree, how many are wrongly optimal, and the largest error of an optimal one."""
    comparison = ocp.compare(model, ["direct", "sweep"])
    solutions = [*comparison.solutions.values(), ocp.solve(model, tol=1e-9, raise_on_failure=False)]
    best = min(solution.objective for solution in solutions if solution.objective is not None)
    errors = [solution.objective / best - 1 for solution in solutions[:2] if solution.status == "optimal"]
    return comparison, sum(error > 1e-6 for error in errors), max(errors, default=0)


def main(count=50, seed=0):
    print("| system | solved and agreeing | wrongly optimal | largest error of an optimal result |\n|---|---|---|---|")
    passed = True
    for name in WEIGHTS:
        results = [judge(model) for model in variations(name, count, seed)]
        for number, (comparison, wrong, error) in enumerate(results):
            if wrong or not comparison.agree:
                print(f"{name} {number}: error {error:.1e}. {comparison.verdict}", file=sys.stderr)
        agreeing, wrong = sum(result[0].agree for result in results), sum(result[1] for result in results)
        print(
            f"| `{name}` | {agreeing} of {count} | {wrong} | {max(result[2] for result in results):.0e} |", flush=True
        )
        passed &= agreeing >= 0.98 * count and not wrong
    return passed


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
