#include "common.cuh"

// A batch of small matrices, a block for each member and all arithmetic in float64. Member i is
// M = diag(root[i]) a[places[i]], with the contiguous right-hand sides b[i]. A null `root` means no weights, and null
// `places` count up. The rows of the last member end at `last`, so that the members may be the pieces of one matrix.

constexpr int WIDEST = 64;     // columns of [M b]; members.py has the same number
constexpr int BUFFER = 3072;   // entries of the rows at hand
constexpr double TINY = 1e-307;  // what a column may hold and still count as zero, since its inverse would overflow

#define MEMBERS                                                                                                  \
  const T *__restrict__ a, Offset member_step, Offset row_step, Offset column_step, Offset count, Offset n,     \
      Offset last, int d, const Offset *__restrict__ places, const double *__restrict__ b, int k,               \
      const double *__restrict__ root

#define FOR_EACH_MEMBER for (Offset member = blockIdx.x; member < count; member += gridDim.x)

// Fills `rows` with rows of [M b] from `first` on, and returns how many. The whole block must call it.
template <class T>
__device__ int fetch(MEMBERS, Offset member, Offset first, double* rows) {
  const int width = d + k, step = width | 1;  // an odd step spreads a column over the banks
  const Offset left = (member == count - 1 ? last : n) - first;
  const int height = left < BUFFER / step ? int(left) : BUFFER / step;
  const T* matrix = a + (places ? places[member] : member) * member_step;
  __syncthreads();
  for (int t = threadIdx.x; t < height * width; t += THREADS) {
    const int j = t % width;
    const Offset i = first + t / width;
    const double weight = root ? root[member * n + i] : 1.0;
    rows[t / width * step + j] = j >= d ? b[(member * n + i) * k + j - d] : weight == 0 ? 0.0 : weight * matrix[i * row_step + j * column_step];
  }
  __syncthreads();
  return height;
}

#define FETCH(first) fetch(a, member_step, row_step, column_step, count, n, last, d, places, b, k, root, member, first, rows)

// R of the QR factorization of [M b]. Householder reflections fold a few rows at a time into it.
template <class T>
__global__ void __launch_bounds__(THREADS, 2) member_qr(MEMBERS, int lanes, double* __restrict__ out) {
  __shared__ double rows[BUFFER], packed[WIDEST * (WIDEST + 1) / 2];
  const Place place(lanes, 1);
  const int width = d + k, step = width | 1, c = place.lane, row_bits = (THREADS - 1) & ~place.lane_bits;
  FOR_EACH_MEMBER {
    for (int t = threadIdx.x; t < width * (width + 1) / 2; t += THREADS) packed[t] = 0;
    for (Offset first = 0; const int height = FETCH(first); first += height) {
      for (int j = 0; j < width; ++j) {
        const bool mine = c >= j && c < width;
        double largest = 0, squares = 0, dot = 0;
        for (int i = place.row; i < height; i += place.depth) largest += fabs(rows[i * step + j]);
        const double diagonal = packed[j * (j + 3) / 2], above = mine ? packed[c * (c + 1) / 2 + j] : 0;
        // In units of the column's size, no square overflows or underflows.
        const double below = block_sum(largest, row_bits), unit = below > TINY ? 1 / (below + fabs(diagonal)) : 0;
        for (int i = place.row; i < height; i += place.depth) {
          const double entry = rows[i * step + j] * unit;
          squares += entry * entry, dot += mine ? entry * rows[i * step + c] : 0;
        }
        squares = block_sum(squares, row_bits), dot = block_sum(dot, row_bits);
        __syncthreads();  // all have read this row of R
        if (!(below <= TINY) && mine) {
          const double top = diagonal * unit, norm = copysign(sqrt(top * top + squares), top), head = top + norm;
          const double multiple = (head * above + dot) / (norm * head);
          if (place.row == 0) packed[c * (c + 1) / 2 + j] = c == j ? -norm / unit : above - multiple * head;
          for (int i = place.row; i < height && c > j; i += place.depth) rows[i * step + c] -= multiple * (rows[i * step + j] * unit);
        }
        __syncthreads();
      }
    }
    for (int t = threadIdx.x; t < width * width; t += THREADS) {
      const int i = t / width, j = t % width;
      out[member * width * width + t] = i <= j ? packed[j * (j + 1) / 2 + i] : 0;
    }
    __syncthreads();
  }
}

// M^T r for r = b - M x, with the squared norms of r as one more row.
template <class T>
__global__ void __launch_bounds__(THREADS, 2) member_gradient(MEMBERS, const double* __restrict__ x, double* __restrict__ out) {
  __shared__ double rows[BUFFER];
  const int step = (d + k) | 1;
  FOR_EACH_MEMBER for (Offset first = 0; const int height = FETCH(first); first += height) {
    for (int t = threadIdx.x; t < height * k; t += THREADS) {
      double fit = 0;
      for (int j = 0; j < d; ++j) fit += rows[t / k * step + j] * x[(member * d + j) * k + t % k];
      rows[t / k * step + d + t % k] -= fit;
    }
    __syncthreads();
    for (int t = threadIdx.x / WARP; t < (d + 1) * k; t += THREADS / WARP) {  // a warp for each entry
      const int j = t / k < d ? t / k : d + t % k;
      double sum = 0, *target = out + member * (d + 1) * k + t;
      for (int i = threadIdx.x % WARP; i < height; i += WARP) sum += rows[i * step + j] * rows[i * step + d + t % k];
      sum = warp_sum(sum, WARP - 1);
      if (threadIdx.x % WARP == 0) *target = first ? *target + sum : sum;
    }
  }
}

// The squared norms of the rows of M upper.
template <class T>
__global__ void __launch_bounds__(THREADS, 2) member_norms(MEMBERS, const double* __restrict__ upper, double* __restrict__ out) {
  __shared__ double rows[BUFFER];
  const int step = (d + k) | 1;
  FOR_EACH_MEMBER for (Offset first = 0; const int height = FETCH(first); first += height) {
    for (int i = threadIdx.x; i < height; i += THREADS) {
      double squares = 0;
      for (int c = 0; c < d; ++c) {
        double entry = 0;
        for (int j = 0; j <= c; ++j) entry += rows[i * step + j] * upper[(member * d + j) * d + c];
        squares += entry * entry;
      }
      out[member * n + first + i] = squares;
    }
  }
}

// For contiguous d x d matrices, a thread for each column: the upper Cholesky factor, or the inverse of one.
template <bool INVERT>
__global__ void __launch_bounds__(THREADS, 2)
    member_triangular(const double* __restrict__ given, Offset count, int d, double* __restrict__ out) {
  __shared__ double result[WIDEST][WIDEST + 1];
  const int c = threadIdx.x;
  FOR_EACH_MEMBER {
    const double* matrix = given + member * d * d;
    for (int turn = 0; turn < d; ++turn) {
      const int i = INVERT ? d - 1 - turn : turn;
      if (c < d) {
        double value = INVERT ? i == c : matrix[i * d + c], pivot = matrix[i * d + i];
        for (int t = i + 1; INVERT && t <= c; ++t) value -= matrix[i * d + t] * result[t][c];
        for (int t = 0; !INVERT && t < i; ++t) value -= result[t][i] * result[t][c], pivot -= result[t][i] * result[t][i];
        out[(member * d + i) * d + c] = result[i][c] = c < i ? 0 : value / (INVERT ? pivot : sqrt(pivot));
      }
      __syncthreads();
    }
  }
}
