"""Opens users' files: in any usual encoding, compressed or in an archive. No torch."""
