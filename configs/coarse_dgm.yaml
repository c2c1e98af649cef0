# Lay this over a config with a DGM network, so that `compare` shows each scheme's own error and not the optimiser's:
#   python -m rkpinn_lightning compare --config wave_gauss.yaml --config coarse_dgm.yaml
model:
  intervals: 4
  grading: 1
  tolerance: 1.0e-3
  effort: 1
