# Euler's equations on the unit sphere, from arrows with 10% noise.
data:
  source: rigid_body
  noise: 0.1
compare:
  n_samples: [250, 1000, 4000]
  output: out/study/rigid_body
