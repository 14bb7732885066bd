"""Tables and figures, from run folders alone. Nothing here imports torch."""
