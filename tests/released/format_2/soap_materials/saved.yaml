problem:
  fields:
  - u
  domain:
    box:
    - - 0
      - 1
  time:
  - 0
  - 1
  equations:
  - u_t = diff(where(x < 0.5, 0.1, 0.3)*u_x, x)
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model:
  network: dgm
  scheme: radau
  stages: 2
  intervals: 4
  grading: 1.0
  optimizer: soap
  tolerance: 0.0001
  width: 4
  depth: 1
  steps: 20
  learning_rate: 0.015
  schedule: linear
  warmup: 100
  weights:
    initial: 3.0
    boundary: 3.0
  initial_norm: l2
  boundary_times: nodes
  exact_dirichlet: false
  scale: true
  follow_data: false
  input_range: 1.9
  derivatives: forward
  compile: false
data:
  points: 32
  intervals_per_point: one
  focus: 0.6
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  fast_dev_run: false
  max_epochs: -1
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: false
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: soap_materials
  enable_autolog_hparams: true
seed_everything: 0
