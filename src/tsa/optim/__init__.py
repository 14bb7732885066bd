"""Gradient accumulation whose k follows a schedule. Plain torch."""
