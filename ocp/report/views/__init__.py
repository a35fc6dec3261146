"""How each kind of result is shown: one module a kind, as `ocp.report.results` describes."""
