"""Rounding an equilibrium at random, so that its expectation stays."""
