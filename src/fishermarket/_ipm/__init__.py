"""The loop, its step rules and the Newton step. Nothing here knows of markets or libraries."""
