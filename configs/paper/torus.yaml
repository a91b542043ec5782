# The torus experiments of Das, Giannakis, Gu and Slawinska, section 6.
n_points: 22500 # a grid of 150 x 150
bandwidth: 0.0966
n_eigenpairs: 280 # L2
galerkin:
  n_functions: 120 # L
  n_gradients: 20 # J
  n_embedding: 120 # L1
  n_products: 280 # L_D
  cutoff: 0.05 # eta
published_r_squared:
  torus_rational: 0.999975
  torus_irrational: 0.999945
  torus_stepanoff: 0.999855
