"""Limits well above real use. Past one, input is refused before it can exhaust the machine."""

MAX_BATCH = 1_000_000_000
MAX_FEATURES = 100_000_000
MAX_CLASSES = 100_000
MAX_PARAMETERS = 2_000_000_000
MAX_PROCESSES = 256
MAX_YAML_BYTES = 1_000_000
MAX_YAML_DEPTH = 32
MAX_YAML_NODES = 20_000
