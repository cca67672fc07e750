"""The solvers of linear and quasilinear markets."""
