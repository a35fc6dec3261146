"""A small SIR outbreak whose true course comes from SciPy, and not from the code under test.

`python tests/calibration/outbreak.py REPEATS` prints the coverage of the 95 % intervals.
"""

import sys

import numpy as np
from scipy.integrate import solve_ivp

import ocp

N = 20_000
TRUTH = {"beta": 0.5, "gamma": 0.2, "I": 20}
BOUNDS = {"beta": (0.05, 2), "gamma": (0.02, 1), "I": (1, 500)}
DAYS = np.arange(61.0)
MODEL = ocp.Model(
    time={"end": 30, "unit": "day"},
    parameters={"beta": 0.3, "gamma": 0.1, "N": N},
    states={"S": "N - I", "I": 5, "R": 0},
    flows={
        "infection": {"from": "S", "to": "I", "rate": "beta*S*I/N"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma*I"},
    },
    epidemic={"infected": ["I"]},
)


def course(beta, gamma, I, times=DAYS, contact=lambda t: 1):
    """The infections so far and the infectious, at `times`."""

    def slope(t, y):
        new = beta * contact(t) * (N - I - y[0]) * y[1] / N
        return new, new - gamma * y[1]

    return solve_ivp(slope, (0, times[-1]), [0, I], "DOP853", times, rtol=1e-12, atol=1e-12).y


INFECTED, INFECTIOUS = course(**TRUTH)
DAILY = np.diff(INFECTED)


def fit(values, kind="incidence", times=DAYS[1:], model=MODEL, estimate=BOUNDS, **settings):
    observe = {"cases": {kind: "I" if kind == "prevalence" else "infection"}}
    return ocp.fit(
        model, {"t": times, "cases": values}, estimate=estimate, observe=observe, **{"starts": 4, **settings}
    )


#: name: (estimator, kind, random generator -> data)
EXPERIMENTS = {
    "least squares, normal errors": ("least-squares", "prevalence", lambda r: INFECTIOUS[1:] + r.normal(0, 40, 60)),
    "least squares, Poisson counts": ("least-squares", "incidence", lambda r: r.poisson(DAILY)),
    "least squares, running total": ("least-squares", "cumulative", lambda r: r.poisson(DAILY).cumsum()),
    "Poisson": ("poisson", "incidence", lambda r: r.poisson(DAILY)),
    "negative binomial": ("negative-binomial", "incidence", lambda r: r.negative_binomial(10, 10 / (10 + DAILY))),
}


def repeat(experiment, repeats, **settings):
    """The estimates, and whether each interval holds the truth, with a row for each seed."""
    estimator, kind, draw = EXPERIMENTS[experiment]
    fits = [fit(draw(np.random.default_rng(seed)), kind, estimator=estimator, **settings) for seed in range(repeats)]
    covered = [[low <= TRUTH[name] <= high for name, (low, high) in found.intervals.items()] for found in fits]
    return np.array([list(found.parameters.values()) for found in fits]), np.array(covered)


if __name__ == "__main__":
    for name in EXPERIMENTS:
        print(
            name,
            dict(zip(TRUTH, (100 * repeat(name, int(sys.argv[1]))[1].mean(axis=0)).round(1).tolist(), strict=True)),
        )
