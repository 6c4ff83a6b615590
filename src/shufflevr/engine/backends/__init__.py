"""The ways to take an epoch: `way.py` is their protocol, and `choice.py` chooses among them."""
