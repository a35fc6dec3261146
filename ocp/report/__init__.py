"""Figures, LaTeX, HTML and terminal tables."""
