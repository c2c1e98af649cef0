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
  - u_t = 0.1*u_xx + where(0.4 < t and t < 0.41, 50, 0)
  initial:
    u: sin(pi*x)
  boundary:
    all: u = 0
model:
  network: dgm
  scheme: radau
  stages: 2
  intervals:
  - 0.0
  - 0.0017777777777777783
  - 0.007111111111111113
  - 0.016000000000000007
  - 0.028444444444444453
  - 0.04444444444444446
  - 0.06400000000000003
  - 0.08711111111111114
  - 0.11377777777777781
  - 0.14400000000000004
  - 0.17777777777777784
  - 0.21511111111111114
  - 0.2560000000000001
  - 0.30044444444444457
  - 0.34844444444444456
  - 0.40000000000000013
  - 0.40015625000000016
  - 0.4006250000000001
  - 0.40140625000000013
  - 0.40250000000000014
  - 0.40390625000000013
  - 0.4056250000000001
  - 0.40765625000000016
  - 0.41000000000000014
  - 0.4118209876543211
  - 0.41728395061728407
  - 0.42638888888888904
  - 0.4391358024691359
  - 0.4555246913580248
  - 0.4755555555555557
  - 0.4992283950617285
  - 0.5265432098765433
  - 0.5575000000000001
  - 0.5920987654320988
  - 0.6303395061728396
  - 0.6722222222222223
  - 0.717746913580247
  - 0.7669135802469136
  - 0.8197222222222222
  - 0.8761728395061729
  - 0.9362654320987654
  - 1.0
  grading: 2.0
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
  follow_data: true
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
  default_root_dir: soap_pulse
  enable_autolog_hparams: true
seed_everything: 0
