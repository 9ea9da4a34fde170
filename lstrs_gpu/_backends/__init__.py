"""The few operations on long vectors: plain array API, fused CPU, CUDA and MPI."""
