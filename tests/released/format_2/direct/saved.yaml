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
  - u_t = 0.1*u_xx
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
  monitor:
    mass: u
  exact:
    u: sin(pi*x)*exp(-0.1*pi^2*t)
model:
  network: separable
  scheme: radau
  stages: 2
  optimizer: gauss_newton
  tolerance: 0.01
  time_budget: 10000.0
  degree: 4
  weights: {}
  initial_norm: l2
  boundary_times: nodes
  exact_dirichlet: false
  scale: true
  derivatives: forward
  compile: true
data:
  points: 512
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
  default_root_dir: direct
  enable_autolog_hparams: true
seed_everything: 0
