# The circle experiments of Das, Giannakis, Gu and Slawinska, section 6.
n_points: 800
bandwidth: 0.2
n_eigenpairs: 40 # L2
galerkin:
  n_functions: 20 # L
  n_gradients: 10 # J
  n_embedding: 20 # L1
  n_products: 40 # L_D
  cutoff: 0.01 # eta
published_r_squared:
  circle_v1: 0.999731
  circle_v2: 0.999220
  circle_v3: 0.999632
