"""The figures that any study gets. Only this folder and `paper` import Matplotlib."""
