"""What every folder may use: checks, types, tree arithmetic, protocols and programs."""
