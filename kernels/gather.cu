#include "common.cuh"

// out[i] = factors[i] * a[indices[i]]. The rows of `out` are contiguous, so lanes always run along them.
template <class T>
__global__ void __launch_bounds__(THREADS)
    gather(const T* __restrict__ a, Offset row_step, Offset column_step, Offset count, Offset d,
           const Offset* __restrict__ indices, const T* __restrict__ factors, int lanes, T* __restrict__ out) {
  const Place place(lanes, 1);
  for (Offset i = Offset(blockIdx.x) * place.depth + place.row; i < count; i += Offset(gridDim.x) * place.depth) {
    const T* source = a + indices[i] * row_step;
    const T factor = factors[i];
#pragma unroll 4
    for (Offset j = place.lane; j < d; j += lanes) out[i * d + j] = factor * source[j * column_step];
  }
}
