"""From a command line and YAML files to a checked config. Nothing here imports torch."""
