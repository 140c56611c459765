"""The back end for GPUs and opaque maps: stages under `jit(vmap)`."""
