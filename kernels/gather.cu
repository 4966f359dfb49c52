#include "common.cuh"

// out[i] = factors[i] * a[indices[i]]. The rows of `out` are contiguous, so lanes always run along them. The factors are
// `wide` or `narrow`. Each block says in `faults` whether it met an index outside the n rows or a value that is not finite.
template <class T, int WIDTH>
__global__ void __launch_bounds__(THREADS)
    gather(const T* __restrict__ a, Offset row_step, Offset column_step, Offset n, Offset d, Offset count,
           const Offset* __restrict__ indices, const double* __restrict__ wide, const float* __restrict__ narrow,
           int lanes, T* __restrict__ out, int* __restrict__ faults) {
  const Place place(lanes, 1);
  int fault = 0;
  for (Offset i = Offset(blockIdx.x) * place.depth + place.row; i < count; i += Offset(gridDim.x) * place.depth) {
    if (indices[i] < 0 || indices[i] >= n) {
      fault = 1;
      continue;
    }
    const T* source = a + indices[i] * row_step;
    const T factor = wide ? T(wide[i]) : T(narrow[i]);
    for (Offset j = place.lane * WIDTH; j < d; j += lanes * WIDTH) {
      Pack<T, WIDTH> pack = load<WIDTH>(source + j * column_step);
#pragma unroll
      for (int v = 0; v < WIDTH; ++v) {
        pack.entries[v] = factor == 0 ? T(0) : factor * pack.entries[v];
        fault |= !(pack.entries[v] - pack.entries[v] == 0);
      }
      *reinterpret_cast<Pack<T, WIDTH>*>(out + i * d + j) = pack;
    }
  }
  fault = block_sum(fault, THREADS - 1);
  if (threadIdx.x == 0) faults[blockIdx.x] = fault;
}
