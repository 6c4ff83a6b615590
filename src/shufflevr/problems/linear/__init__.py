"""Linear models, which the kernels know: their losses, their data and their optimum."""
