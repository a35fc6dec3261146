"""Estimating a model's parameters from observed series: estimators, intervals and warnings."""
