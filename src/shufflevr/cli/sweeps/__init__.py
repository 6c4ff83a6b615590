"""Multiruns: bundles, launching and reuse."""
