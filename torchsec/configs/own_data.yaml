# Your own file: a table, with its time column in data.time, or arrays written by one of
#   numpy.savez("data.npz", points=points, velocities=velocities)  # both (N, d)
#   numpy.savez("data.npz", states=states, times=times)  # (T, d) or (B, T, d); (T,) or a step
# and name it here, or with --data.source.
data:
  source: data.npz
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
  output: out/own_data
