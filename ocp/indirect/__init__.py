"""Indirect methods: the forward-backward sweep and the Gauss-Seidel scheme."""
