# The run folder only.
name: none
