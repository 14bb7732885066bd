"""Reading and writing run folders. Nothing here imports torch."""
