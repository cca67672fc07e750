"""People's files: tables and named arrays in, results out."""

from fishermarket._files.reading import read

__all__ = ["read"]
