"""The first columns from a Gibbs matrix, for markets in which no pair is bounded."""
