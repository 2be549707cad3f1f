"""Runs a study's cells.

`runner` groups the unfinished cells into jobs. `scheduler` hands them to the workers of a backend
(`local` or `cluster`) and retries them. A worker calls `job.run_job`.
"""
