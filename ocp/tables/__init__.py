"""Data tables as their publishers wrote them: CSV, TSV, xlsx and DataFrames, long or wide."""
