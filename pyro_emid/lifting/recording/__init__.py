"""Run a program once, and record its tensor operations and its sites."""
