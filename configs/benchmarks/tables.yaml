# The default on the paper's table scenarios, and on the ring.
scenarios:
  - kang-schafer-75
  - kang-schafer-50
  - kang-schafer-25
  - linear-50
  - binary-50
  - ring
  - linear-10
  - binary-10
runs: 200
seed: 2026
out: runs/tables
