# A measured pendulum. Of its six pieces, four train, one validates and one tests.
data:
  source: pendulum
  horizon: 3.0 # seconds
compare:
  n_samples: [225, 900, 3600]
  learning_rates: [0.003, 0.01]
  output: out/study/pendulum
