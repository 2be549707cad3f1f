"""Observers of a running optimization: the progress bar and TensorBoard."""
