# Motion capture of walking, on five principal components of its 50 columns.
data:
  source: walking
  coordinates:
    - class_path: torchsec.PCA
      init_args:
        n_components: 5
  horizon: 3.0 # all of a run
  window: 32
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
  widths: [64, 128]
  output: out/walking
