"""Lay a recorded run out in chains and rows, and roll its loop back up into templates."""
