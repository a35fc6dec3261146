"""Prints synthetic_outbreak.csv: Poisson counts around a run of `seir_distancing` at known values."""

from datetime import date, timedelta

import numpy as np

import ocp

TRUTH = {"beta": 0.5, "gamma": 0.2, "rho": 0.3, "I": 20}
DAYS = 120
START = date(2030, 1, 1)


def main():
    model = ocp.load("seir_distancing").with_values(TRUTH)
    course = ocp.simulate(model).at(np.arange(DAYS + 1))
    random = np.random.default_rng(2030)
    cases = random.poisson(TRUTH["rho"] * np.diff(course["I"] + course["R"]))
    in_hospital = random.poisson(course["hospital"][1:])
    print("# SYNTHETIC data. No real outbreak. Made by make_synthetic_outbreak.py")
    print("date,cases,in_hospital")
    for day, counts in enumerate(zip(cases, in_hospital, strict=True), 1):
        print(START + timedelta(day), *counts, sep=",")


if __name__ == "__main__":
    main()
