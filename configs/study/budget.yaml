# What every system of our study shares. Give this config first, then the system's.
compare:
  seeds: 3
  steps: 3000
  rollout_steps: 100
  latent_steps: 1000
  checks: 10
  learning_rates: [0.01, 0.03]
  widths: [64]
