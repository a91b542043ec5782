# The Stepanoff flow on a torus: 4,000 random arrows with 10% noise.
data:
  source: torus_stepanoff
  n_samples: 4000
  noise: 0.1
model:
  field:
    class_path: torchsec.SECVectorField
trainer: # for `fit`; a study has compare.steps and compare.checks
  max_steps: 1000
  val_check_interval: 200
  check_val_every_n_epoch: null
compare:
  steps: 10000
  checks: 20
  learning_rates: [0.003, 0.01]
  output: out/torus
