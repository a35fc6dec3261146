"""What if the plan was made for the wrong transmission rate? Each plan is played in the true epidemic."""

import ocp

model = ocp.load("seir_distancing")
beta = model.values["beta"]
plans = {f"beta off by {error:+.0%}": {"assume": {"beta": beta * (1 + error)}} for error in (-0.2, -0.1, 0.1, 0.2)}
study = ocp.run(model=model, what_if=plans)

print(study.to_frame()[["policy", "regret", "regret_percent", "infections"]].to_string(index=False))
