"""Reading of users' files, which may be compressed or in any usual encoding. No torch."""
