"""Worker processes for a pointwise function, which can be ended and replaced.

`pool.py` runs in the user's process. It starts each worker (`worker.py`) under a supervisor
(`supervisor.py`), which ends it with every program that it started. Neither imports torch.
"""
