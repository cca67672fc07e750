"""The general weighted complementarity problem: Ax = b, s = c + Aᵀy, x∘s = w, x, s ≥ 0."""
