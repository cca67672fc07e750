"""Whole units: a lottery that rounds an equilibrium, and the best division."""
