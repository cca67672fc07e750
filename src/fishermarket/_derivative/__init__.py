"""Derivatives of an answer, by implicit differentiation of its conditions."""
