"""Lagrangians a(t)·|v|²/2 − b(t)·f(x), and the rules that turn them into coefficients."""
