# The run folder only.
name: none
_target_: null  # a Lightning logger's class, to use that instead
