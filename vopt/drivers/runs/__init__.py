"""`run`: its step, the two loops that take it, and minibatches."""
