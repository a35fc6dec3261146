"""A model read as an epidemic: who is infected, which terms infect, and its state without the disease."""
