# A PyTorch classifier. It needs the torch extra.
_target_: shufflevr.problems.network.Network
name: torch
lam: 1e-4
network: null # file.function, called with the numbers of features and classes
hidden: 32 # tanh units of the default network
dtype: float64 # or float32, for the module and the data
device: cpu # or any that PyTorch names, such as cuda
