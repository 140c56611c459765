"""Repacking as machine code: copy chosen lanes of many arrays, with the GIL released."""

import math
from collections.abc import Sequence

import numpy as np

from jaxhost.kernels.lanes import Kernels
from jaxhost.kernels.llvm.lowering import Lowered
from jaxhost.kernels.llvm.pool import address_of
from jaxhost.kernels.llvm.processor import Loaded, Processor

# `arrays` lists, for each row of lanes: its item's size, its source and its target. A size of 0
# ends the list. `scratch` is the index.
_ROWS = """
br label %row
row:
%job = phi ptr [%arrays, %entry], {arrivals}
%size = load i64, ptr %job
%next = getelementptr ptr, ptr %job, i64 3
%source.at = getelementptr ptr, ptr %job, i64 1
%target.at = getelementptr ptr, ptr %job, i64 2
%source = load ptr, ptr %source.at
%target = load ptr, ptr %target.at
switch i64 %size, label %end [{cases}]
{loops}
end:
"""
_LANES = """
copy{n}:
%lane{n} = phi i64 [0, %row], [%after{n}, %copy{n}]
%place.at{n} = getelementptr i64, ptr %scratch, i64 %lane{n}
%place{n} = load i64, ptr %place.at{n}
%from{n} = getelementptr i{n}, ptr %source, i64 %{read}{n}
%to{n} = getelementptr i{n}, ptr %target, i64 %{written}{n}
%item{n} = load i{n}, ptr %from{n}
store i{n} %item{n}, ptr %to{n}
%after{n} = add i64 %lane{n}, 1
%more{n} = icmp slt i64 %after{n}, %lanes
br i1 %more{n}, label %copy{n}, label %row
"""
_BITS = (8, 32, 64)
_routines: Kernels[Loaded] = Kernels()


def _routine(processor: Processor, gathers: bool) -> Loaded:
    read, written = ("place", "lane") if gathers else ("lane", "place")
    body = _ROWS.format(
        arrivals=", ".join(f"[%next, %copy{n}]" for n in _BITS),
        cases=" ".join(f"i64 {n // 8}, label %copy{n}" for n in _BITS),
        loops="".join(_LANES.format(n=n, read=read, written=written) for n in _BITS),
    )
    lowered = Lowered(body=body, globals="", scratch_bytes=0)
    return processor.load(processor.object_code(lowered, thorough=False))


def repack(
    processor: Processor,
    sources: Sequence[np.ndarray],
    targets: Sequence[np.ndarray],
    index: np.ndarray,
    *,
    gathers: bool,
) -> None:
    """target[..., i] = source[..., index[i]] if it `gathers`, or else the reverse."""
    index = np.ascontiguousarray(index, np.int64)
    jobs: list[int] = []
    highest = int(index.view(np.uint64).max())  # a negative place reads as a huge one
    sources = [np.ascontiguousarray(source) for source in sources]
    for source, target in zip(sources, targets, strict=True):
        indexed, packed = (source, target) if gathers else (target, source)
        # Machine code checks no bounds, so that is done here.
        assert highest < indexed.shape[-1] and packed.shape[-1] >= len(index)
        assert (source.dtype, source.shape[:-1]) == (target.dtype, target.shape[:-1])
        assert target.flags.c_contiguous
        size, first, second = source.itemsize, address_of(source), address_of(target)
        for _ in range(math.prod(source.shape[:-1])):
            jobs += size, first, second
            first, second = first + size * source.shape[-1], second + size * target.shape[-1]
    table = np.array([*jobs, 0, 0, 0], np.uint64)
    routine = _routines.get((processor, gathers), lambda: _routine(processor, gathers))
    routine.function(address_of(table), len(index), address_of(index))
