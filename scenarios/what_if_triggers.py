"""At what hospital load should distancing begin? Trigger rules, each set against the optimal policy."""

import ocp

rules = {
    f"close above {beds} beds": {
        "rule": {"when": f"hospital > {beds}", "until": f"hospital < {beds / 4}", "set": {"u": 0.5}}
    }
    for beds in (2, 5, 10, 20, 40)
}
study = ocp.run(model="seir_distancing", what_if=rules)

print(study.to_frame()[["policy", "regret_percent", "switches", "infections", "peak_hospital"]].to_string(index=False))
