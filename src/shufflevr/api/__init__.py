"""The functions that a Python program calls. They need no Hydra, MLflow or folder."""
