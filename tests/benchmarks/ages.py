"""The age-structured SEIR of the benchmark, built in Python. Run alone, it solves and prints time and memory."""

import json
import time

import ocp
from benchmarks.harness import peak_megabytes
from benchmarks.peers.systems import AGE_CONTACTS, AGE_EFFORT, AGE_SEVERITY, AGE_SHARES, GROUPS


def model(groups=GROUPS):
    ages = range(groups)
    flows = {}
    for g in ages:
        force = " + ".join(f"c{g}_{h}*I{h}" for h in ages)
        flows[f"infection{g}"] = {"from": f"S{g}", "to": f"E{g}", "rate": f"(1 - u{g})*S{g}*({force})"}
        flows[f"onset{g}"] = {"from": f"E{g}", "to": f"I{g}", "rate": f"E{g}/4"}
        flows[f"recovery{g}"] = {"from": f"I{g}", "to": f"R{g}", "rate": f"I{g}/5"}
    costs = (f"{AGE_SHARES[g]}*({AGE_SEVERITY[g]}*I{g} + effort/2*u{g}^2)" for g in ages)
    return ocp.Model(
        name="Age-structured SEIR",
        time={"end": 365},
        parameters={"effort": AGE_EFFORT} | {f"c{g}_{h}": AGE_CONTACTS[g, h] for g in ages for h in ages},
        states={f"{name}{g}": value for name, value in zip("SEIR", (0.999, 0, 0.001, 0), strict=True) for g in ages},
        controls={f"u{g}": {"min": 0, "max": 0.7} for g in ages},
        flows=flows,
        objective={"minimize": f"integral({' + '.join(costs)})"},
    )


if __name__ == "__main__":
    ocp.solve("sis")  # imports
    began = time.perf_counter()
    solution = ocp.solve(model())
    seconds, megabytes = time.perf_counter() - began, peak_megabytes()
    print(
        json.dumps(
            {"seconds": seconds, "megabytes": megabytes, "objective": solution.objective, "history": solution.history}
        )
    )
