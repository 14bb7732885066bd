"""Where and how often runs happen: sweeps, processes, signals and clusters."""
