# One CUDA GPU if there is one, or else the CPU.
name: auto
accelerator: auto
count: 1
threads: null  # of torch, in each process; null chooses
precision: 32-true  # or 64-true, bf16-mixed, 16-mixed
deterministic: false  # true gives the same bits on a GPU too, more slowly
