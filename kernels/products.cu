#include "common.cuh"

// Products with a tall matrix that is read in place, with any strides and with its weights. A block multiplies tiles
// in shared memory, and each thread holds SIDE x SIDE entries of the result. A null `root` means no weights.

constexpr int TILE = 64, SIDE = 4, DEPTH = 32;  // dense.py has the same TILE
constexpr int SPAN = TILE / SIDE, RUN = 256;

template <class T>
using Panel = T[DEPTH][TILE + 1];  // the odd width spreads a column over the banks

template <class T>
__device__ inline void multiply(const Panel<T>& left, const Panel<T>& right, int depth, T (&sums)[SIDE][SIDE]) {
  const int i = threadIdx.x / SPAN, j = threadIdx.x % SPAN;
  for (int t = 0; t < depth; ++t) {
#pragma unroll
    for (int p = 0; p < SIDE; ++p) {
#pragma unroll
      for (int q = 0; q < SIDE; ++q) sums[p][q] += left[t][i + p * SPAN] * right[t][j + q * SPAN];
    }
  }
}

// N^T N for N = [diag(root) a, b], stored as S and multiplied as T. `b` is contiguous, with k columns.
//
// Consecutive blocks take the tiles on and above the diagonal for one stripe of rows, and so share those in the cache.
// Each stripe writes a whole matrix of `partial`. Sums move to float64 after each run of rows.
template <class S, class T>
__global__ void __launch_bounds__(THREADS, 2)
    gram(const S* __restrict__ a, Offset row_step, Offset column_step, Offset n, int d, const S* __restrict__ b, int k,
         const S* __restrict__ root, int by_rows, Offset height, double* __restrict__ partial) {
  __shared__ Panel<T> panels[2];
  const int width = d + k, tiles = (width + TILE - 1) / TILE, pairs = tiles * (tiles + 1) / 2;
  int upper = 0, lower = blockIdx.x % pairs;
  while (lower >= tiles - upper) lower -= tiles - upper++;
  lower += upper;
  const Offset stripe = blockIdx.x / pairs, end = (stripe + 1) * height < n ? (stripe + 1) * height : n;
  double* out = partial + stripe * width * width;

  Offset run = stripe * height;
  do {
    T sums[SIDE][SIDE] = {};
    for (Offset first = run; first < run + RUN && first < end; first += DEPTH) {
      for (int side = 0; side <= (lower != upper); ++side) {
#pragma unroll 1
        for (int t = threadIdx.x; t < DEPTH * TILE; t += THREADS) {
          const int row = by_rows ? t / TILE : t % DEPTH, place = by_rows ? t % TILE : t / DEPTH;
          const int j = (side ? lower : upper) * TILE + place;
          const Offset i = first + row;
          S value = 0;
          if (i < end && j < d) value = a[i * row_step + j * column_step] * (root ? root[i] : S(1));
          if (i < end && j >= d && j < width) value = b[i * k + j - d];
          panels[side][row][place] = T(value);
        }
      }
      __syncthreads();  // the panels are full
      multiply(panels[0], panels[lower != upper], end - first < DEPTH ? int(end - first) : DEPTH, sums);
      __syncthreads();
    }
#pragma unroll
    for (int e = 0; e < SIDE * SIDE; ++e) {
      const int i = upper * TILE + threadIdx.x / SPAN + e / SIDE * SPAN;
      const int j = lower * TILE + threadIdx.x % SPAN + e % SIDE * SPAN;
      if (i >= width || j >= width) continue;
      const double sum = sums[e / SIDE][e % SIDE] + (run == stripe * height ? 0.0 : out[Offset(i) * width + j]);
      out[Offset(i) * width + j] = sum;
      if (lower != upper && run + RUN >= end) out[Offset(j) * width + i] = sum;
    }
  } while ((run += RUN) < end);
}

// out = diag(root) a right, where `right` and `out` are contiguous with q columns.
template <class T>
__global__ void __launch_bounds__(THREADS, 2)
    times(const T* __restrict__ a, Offset row_step, Offset column_step, Offset n, int d, const T* __restrict__ right,
          int q, const T* __restrict__ root, int by_rows, T* __restrict__ out) {
  __shared__ Panel<T> panels[2];
  const int tiles = (q + TILE - 1) / TILE, column = blockIdx.x % tiles * TILE;
  const Offset top = Offset(blockIdx.x / tiles) * TILE;
  T sums[SIDE][SIDE] = {};
  for (int first = 0; first < d; first += DEPTH) {
#pragma unroll 2
    for (int t = threadIdx.x; t < DEPTH * TILE; t += THREADS) {
      const int term = by_rows ? t % DEPTH : t / TILE, row = by_rows ? t / DEPTH : t % TILE;
      const bool inside = top + row < n && first + term < d;
      panels[0][term][row] = inside ? a[(top + row) * row_step + (first + term) * column_step] : T(0);
      const int i = first + t / TILE, j = column + t % TILE;
      panels[1][t / TILE][t % TILE] = i < d && j < q ? right[Offset(i) * q + j] : T(0);
    }
    __syncthreads();
    T part[SIDE][SIDE] = {};
    multiply(panels[0], panels[1], d - first < DEPTH ? d - first : DEPTH, part);
#pragma unroll
    for (int e = 0; e < SIDE * SIDE; ++e) sums[e / SIDE][e % SIDE] += part[e / SIDE][e % SIDE];
    __syncthreads();
  }
#pragma unroll
  for (int e = 0; e < SIDE * SIDE; ++e) {
    const Offset i = top + threadIdx.x / SPAN + e / SIDE * SPAN;
    const int j = column + threadIdx.x % SPAN + e % SIDE * SPAN;
    if (i < n && j < q) out[i * q + j] = !root ? sums[e / SIDE][e % SIDE] : root[i] == 0 ? T(0) : root[i] * sums[e / SIDE][e % SIDE];
  }
}

// out[stripe, j] = the sum of terms[i, j] over the stripe's rows, as a tree of short runs. `terms` is contiguous.
template <class T>
__global__ void __launch_bounds__(THREADS)
    column_sums(const T* __restrict__ terms, Offset n, Offset width, Offset height, int lanes, T* __restrict__ out) {
  const Place place(lanes, 1);
  const Offset panels = (width + lanes - 1) / lanes, stripes = n > height ? (n + height - 1) / height : 1;
  for (Offset task = blockIdx.x; task < panels * stripes; task += gridDim.x) {
    const Offset stripe = task / panels, j = task % panels * lanes + place.lane;
    T sum = 0;
    for (Offset i = stripe * height + place.row; i < (stripe + 1) * height && i < n && j < width; i += place.depth)
      sum += terms[i * width + j];
    sum = block_sum(sum, (THREADS - 1) & ~place.lane_bits);
    if (place.row == 0 && j < width) out[stripe * width + j] = sum;
  }
}
