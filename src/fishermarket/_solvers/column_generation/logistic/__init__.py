"""The first columns from the logistic dual, for markets with any limits."""
