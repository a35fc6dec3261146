"""Small epidemic models of many kinds, whose reproduction numbers and equilibria are known in closed form."""

import numpy as np

from ocp import Model


def build(parameters, states, equations, infected=None, end=100, **tables):
    epidemic = ({"infected": infected} if infected else {}) | tables.pop("epidemic", {})
    return Model(
        time={"end": end}, parameters=parameters, states=states, equations=equations, epidemic=epidemic, **tables
    )


def closed_sir(population=1.0, immune=0.0):
    """Mass action, written with equations alone, and with a counter."""
    return build(
        {"beta": 0.5, "gamma": 0.2, "N": population},
        {"S": "N - I - R", "I": "N/100", "R": immune, "C": "I"},
        {"S": "-beta*S*I/N", "I": "(beta*S/N - gamma)*I", "R": "gamma*I", "C": "beta*S*I/N"},
    )


def closed_sis():
    return build(
        {"beta": 0.5, "gamma": 0.2},
        {"S": 990, "I": 10},
        {"S": "-beta*S*I/(S + I) + gamma*I", "I": "beta*S*I/(S + I) - gamma*I"},
    )


def host_vector():
    return build(
        {"a": 0.3, "b": 0.5, "c": 0.4, "gamma": 0.1, "mu": 0.12, "nu": 0.1, "Lv": 600},
        {"Sh": 995, "Ih": 5, "Rh": 0, "Sv": 100, "Ev": 0, "Iv": 3},
        {
            "Sh": "-a*b*Sh*Iv/Nh + 0.01*Rh",
            "Ih": "a*b*Sh*Iv/Nh - gamma*Ih",
            "Rh": "gamma*Ih - 0.01*Rh",
            "Sv": "Lv - a*c*Sv*Ih/Nh - mu*Sv",
            "Ev": "a*c*Sv*Ih/Nh - (nu + mu)*Ev",
            "Iv": "nu*Ev - mu*Iv",
        },
        definitions={"Nh": "Sh + Ih + Rh"},
    )


def ross_macdonald():
    """Shares infected, with no state for the susceptibles."""
    return build(
        {"a": 0.3, "b": 0.5, "c": 0.4, "m": 5, "r": 0.1, "mu": 0.12},
        {"x": 0.01, "y": 0.0},
        {"x": "m*a*b*y*(1 - x) - r*x", "y": "a*c*x*(1 - y) - mu*y"},
        ["x", "y"],
    )


def vaccination():
    """Kribs-Zaleta and Velasco-Hernández's SIS model with a leaky vaccine, which can bifurcate backward."""
    return build(
        {"beta": 3.0, "gamma": 1.0, "mu": 0.01, "theta": 0.01, "sigma": 0.2},
        {"S": 0.9, "V": 0, "I": 0.1},
        {
            "S": "mu - beta*S*I - (mu + phi)*S + gamma*I + theta*V",
            "V": "phi*S - sigma*beta*V*I - (mu + theta)*V",
            "I": "beta*(S + sigma*V)*I - (mu + gamma)*I",
        },
        ["I"],
        controls={"phi": {"min": 0, "max": 1, "baseline": 0.2}},
    )


def two_strains():
    return build(
        {"b1": 0.6, "b2": 0.5, "g1": 0.2, "g2": 0.1, "mu": 0.05},
        {"S": 0.9, "I1": 0.05, "I2": 0.05},
        {"S": "mu - b1*S*I1 - b2*S*I2 - mu*S", "I1": "b1*S*I1 - (g1 + mu)*I1", "I2": "b2*S*I2 - (g2 + mu)*I2"},
    )


def cholera(**epidemic):
    return build(
        {"beta": 0.4, "xi": 0.1, "delta": 0.2, "gamma": 0.25, "mu": 0.02},
        {"S": 0.99, "I": 0.01, "W": 5},
        {"S": "mu - beta*S*W - mu*S", "I": "beta*S*W - (gamma + mu)*I", "W": "xi*I - delta*W"},
        ["I", "W"],
        epidemic=epidemic,
    )


def age_groups(contacts, sizes):
    """A closed SEIR model; its R0 is beta/gamma times the spectral radius of `contacts`."""
    groups = range(len(sizes))
    states, flows = {}, {}
    for i in groups:
        force = " + ".join(f"{float(contacts[i][j])!r}*I{j}/(S{j} + E{j} + I{j} + R{j})" for j in groups)
        states |= {f"S{i}": sizes[i] - 1, f"E{i}": 0, f"I{i}": 1, f"R{i}": 0}
        flows[f"infection{i}"] = {"from": f"S{i}", "to": f"E{i}", "rate": f"beta*S{i}*({force})"}
        flows[f"onset{i}"] = {"from": f"E{i}", "to": f"I{i}", "rate": f"sigma*E{i}"}
        flows[f"recovery{i}"] = {"from": f"I{i}", "to": f"R{i}", "rate": f"gamma*I{i}"}
    return Model(time={"end": 100}, parameters={"beta": 0.05, "sigma": 0.3, "gamma": 0.2}, states=states, flows=flows)


def random_age_groups(count, seed=0):
    random = np.random.default_rng(seed)
    contacts = random.uniform(0.1, 2, (count, count))
    return age_groups(contacts, random.integers(10**5, 10**7, count)), max(abs(np.linalg.eigvals(contacts))) / 4


def sir(new="b*S*I", controls=None, **equations):
    """SIR with births and deaths, in which the incidence or any equation can be replaced."""
    return build(
        {"b": 0.5, "g": 0.2, "m": 0.01},
        {"S": 0.99, "I": 0.01, "R": 0},
        {"S": "m - new - m*S", "I": "new - (g + m)*I", "R": "g*I - m*R"} | equations,
        ["I"],
        definitions={"new": new},
        controls=controls,
    )
