# Lorenz's system on its attractor, from arrows with 10% noise.
data:
  source: lorenz
  noise: 0.1
compare:
  n_samples: [250, 1000, 4000]
  output: out/study/lorenz
