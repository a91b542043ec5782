# The Stepanoff flow on a torus in space, from arrows with 10% noise.
data:
  source: torus_stepanoff
  noise: 0.1
compare:
  n_samples: [250, 1000, 4000]
  output: out/study/torus
