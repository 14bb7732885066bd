"""Which samples come next: the cursor, the rebuilt loader, ranks' shares, micro-batches."""
