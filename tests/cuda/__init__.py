"""What stands in for a GPU: an emulator that runs the CUDA sources, and a strict double of CuPy on top of it."""
