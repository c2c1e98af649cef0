# Lay this over another config, so that `compare` shows each scheme's own error and not the optimiser's:
#   python -m rkpinn_lightning compare --config wave_gauss.yaml --config coarse_direct.yaml
model:
  network: separable
  intervals: 10
  grading: 1
  tolerance: 1.0e-3
  effort: 0.5
  steps: null
  exact_dirichlet: false
