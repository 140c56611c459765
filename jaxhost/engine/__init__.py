"""Running a scan: tiles, threads, devices, checkpoints and Dask."""
