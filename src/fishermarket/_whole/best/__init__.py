"""The whole allocation of greatest Nash welfare."""
