# Two measured water tanks, driven by a pump. Only the lower one has a sensor.
data:
  source: tanks
  coordinates: auto
  horizon: 320.0 # 80 rows
compare:
  learning_rates: [0.003, 0.01]
  output: out/study/tanks
