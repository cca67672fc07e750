"""Fast, verified Fisher market equilibria."""

__version__ = "0.1.0"
