"""The CPU back end: stages lowered to LLVM vectors, with llvmlite."""
