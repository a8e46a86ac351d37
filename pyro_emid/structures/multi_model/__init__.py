"""Local ARX models, and the jump system that schedules them."""
