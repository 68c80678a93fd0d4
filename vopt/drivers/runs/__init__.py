"""`run`: its step, the two loops that take it, and its batches."""
