"""Chunks, threads, and the one ladder of attempts that every problem climbs."""
