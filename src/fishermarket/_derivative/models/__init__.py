"""The derivative of one chunk of solved problems, for each kind of problem."""
