# Every GPU of a node, in mixed precision. Lay it over a problem:
#   python -m rkpinn_lightning fit --config heat_radau.yaml --config multi_gpu.yaml
# Cards older than Ampere have no bf16: add --trainer.precision 16-mixed.
model:
  optimizer: network  # Levenberg–Marquardt, unless some setting needs gradients

data:
  points: 16384  # at least so many in all, over the GPUs

trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
  precision: bf16-mixed
