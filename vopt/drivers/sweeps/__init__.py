"""Sweeps: the grid, its blocks on the devices, and the folder that saves them."""
