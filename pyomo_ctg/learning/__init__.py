"""Sampling, labelling and fitting. The only part that imports TensorFlow."""
