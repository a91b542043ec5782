# A measured pendulum: pieces 0, 2, 3 and 5 train, piece 4 validates, and piece 1 tests.
data:
  source: pendulum
  horizon: 10.0 # all of a piece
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
  output: out/pendulum
