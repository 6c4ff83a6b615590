"""Run an experiment: python train.py algo=adj_sarah mode=exact. --help lists the choices."""

from shufflevr.cli.commands import train

if __name__ == "__main__":
    train()
