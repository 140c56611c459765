"""HDF5's shuffle and gzip filters, applied outside HDF5 so that every worker can do its share."""

import zlib
from collections.abc import Mapping

import numpy as np

from jaxhost.store.layout import Layout


def encode(layout: Layout, arrays: Mapping[str, np.ndarray]) -> list[bytes]:
    """A tile's chunk of each field. A tile at the grid's edge is padded to the full chunk."""
    chunks = []
    for field in layout.fields:
        values = arrays[field.name]
        whole = np.zeros((*layout.tiling.tile, *field.dimensions.values()), f"<{field.dtype}")
        whole[tuple(map(slice, values.shape))] = values
        planes = whole.reshape(-1).view(np.uint8).reshape(-1, whole.itemsize).T
        # Shuffled floats are runs or noise, so a search for longer matches would only cost time.
        compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
        chunks.append(compressor.compress(planes.tobytes()) + compressor.flush())
    return chunks


def decode(chunk: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(chunk), np.uint8).reshape(dtype.itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(shape)
