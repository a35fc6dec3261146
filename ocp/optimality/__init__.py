"""Pontryagin's conditions for a model, and the check of a policy against them."""
