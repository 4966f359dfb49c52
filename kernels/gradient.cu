#include "common.cuh"

// M^T r and |r|^2 for r = b - M x and M = diag(root) a, in one read: entries wait in registers while their row's
// residual is summed. A null `b` is zero, and a null `root` means no weights.
//
// A thread holds ENTRIES columns of ROWS rows, so d is at most lanes * ENTRIES. With a wide matrix in Fortran order,
// SHARE adjacent threads read one memory sector between them and split the running sums, to stay within the registers.
//
// It takes WIDTH adjacent columns with each load. Each block writes one row of `partial`, of length d + 1. No atomics
// are used, so results repeat exactly.
template <class T, int ENTRIES, int ROWS, int SHARE, int WIDTH>
__global__ void __launch_bounds__(THREADS, 2)
    gradient(const T* __restrict__ a, Offset row_step, Offset column_step, Offset n, Offset d,
             const T* __restrict__ b, const T* __restrict__ root, const T* __restrict__ x, int lanes, int by_rows,
             double* __restrict__ partial) {
  __shared__ volatile T padded[ENTRIES * THREADS / SHARE];  // volatile, or the compiler would hold it in registers
  const Place place(lanes, by_rows);
  const Offset tile = Offset(place.depth) * ROWS, jump = column_step * lanes * WIDTH;
  const int held = (int(d) / WIDTH - place.lane + lanes - 1) / lanes * WIDTH;  // how many of this thread's columns exist
  T sums[ENTRIES / SHARE] = {}, squares = 0;

  // Entry e of a lane is column (e / WIDTH * lanes + lane) * WIDTH + e % WIDTH.
  for (int t = threadIdx.x; t < ENTRIES * lanes; t += THREADS) {
    const int lane = t / ENTRIES, e = t % ENTRIES, column = (e / WIDTH * lanes + lane) * WIDTH + e % WIDTH;
    padded[e * (THREADS / SHARE) + lane] = column < d ? x[column] : T(0);
  }
  __syncthreads();

  for (Offset first = blockIdx.x * tile; first < n; first += gridDim.x * tile) {
    T values[ROWS][ENTRIES];
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
      const Offset i = first + r * place.depth + place.row;
      const int count = i < n ? held : 0;
      Offset at = i * row_step + place.lane * WIDTH * column_step;
#pragma unroll
      for (int e = 0; e < ENTRIES; e += WIDTH, at += jump) {
        const Pack<T, WIDTH> pack = e < count ? load<WIDTH>(a + at) : Pack<T, WIDTH>{};
#pragma unroll
        for (int v = 0; v < WIDTH; ++v) values[r][e + v] = pack.entries[v];
      }
    }
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
      const Offset i = first + r * place.depth + place.row;
      T fit = 0;
#pragma unroll
      for (int e = 0; e < ENTRIES; ++e) fit += values[r][e] * padded[e * (THREADS / SHARE) + place.lane];
      fit = block_sum(fit, place.lane_bits);
      const T weight = i >= n ? T(0) : root ? root[i] : T(1);
      const T residual = (b && i < n ? b[i] : T(0)) - (weight == 0 ? T(0) : weight * fit);
      squares += residual * residual;
#pragma unroll
      for (int e = 0; e < ENTRIES; ++e) {
        const T term = warp_sum(weight * residual * values[r][e], SHARE - 1);
        if (e % SHARE == place.row % SHARE) sums[e / SHARE] += term;
      }
    }
  }

  const int row_bits = (THREADS - 1) & ~place.lane_bits;
  double* out = partial + blockIdx.x * (d + 1);
#pragma unroll
  for (int s = 0; s < ENTRIES / SHARE; ++s) {
    const double total = block_sum(double(sums[s]), row_bits & ~(SHARE - 1));
    const int e = s * SHARE + place.row % SHARE;
    if (place.row < SHARE && e < held) out[(e / WIDTH * lanes + place.lane) * WIDTH + e % WIDTH] = total;
  }
  const double total = block_sum(double(squares), row_bits);
  if (threadIdx.x == 0) out[d] = total;
}
