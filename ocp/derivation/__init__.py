"""Formulas in the user's own symbols, and tests of hand-derived ones against them."""
