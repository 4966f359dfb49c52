#include "common.cuh"

// out[i] = |root[i] a[i]|^2. A null `root` means no weights.
template <class T, int WIDTH>
__global__ void __launch_bounds__(THREADS)
    row_norms(const T* __restrict__ a, Offset row_step, Offset column_step, Offset n, Offset d,
              const T* __restrict__ root, int lanes, int by_rows, T* __restrict__ out) {
  const Place place(lanes, by_rows);
  for (Offset first = Offset(blockIdx.x) * place.depth; first < n; first += Offset(gridDim.x) * place.depth) {
    const Offset i = first + place.row;
    T squares = 0;
    if (i < n) {
      const T weight = root ? root[i] : T(1);
#pragma unroll 4
      for (Offset j = place.lane * WIDTH; j < d; j += lanes * WIDTH) {
        const Pack<T, WIDTH> pack = load<WIDTH>(a + i * row_step + j * column_step);
#pragma unroll
        for (int v = 0; v < WIDTH; ++v) squares += (weight * pack.entries[v]) * (weight * pack.entries[v]);
      }
    }
    squares = block_sum(squares, place.lane_bits);
    if (i < n && place.lane == 0) out[i] = squares;
  }
}
