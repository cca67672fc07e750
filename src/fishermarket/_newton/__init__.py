"""The Newton step, and the constraint matrices whose structure it uses."""
