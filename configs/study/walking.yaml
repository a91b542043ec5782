# Motion capture of walking. The models move five principal components, and all 50 columns are scored.
data:
  source: walking
  coordinates:
    - class_path: torchsec.PCA
      init_args:
        n_components: 5
  horizon: 1.0 # 100 frames
compare:
  n_samples: [300, 1200, 4800]
  learning_rates: [0.003, 0.01]
  output: out/study/walking
