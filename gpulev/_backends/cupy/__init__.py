"""The CuPy backend: CUDA kernels from kernels/, cuBLAS and cuSOLVER, all on the current stream."""
