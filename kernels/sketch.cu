#include "common.cuh"

constexpr int TILE_BYTES = 48 * 1024;  // all the static shared memory there is; dense.py has the same number
constexpr int COLUMNS = 4;             // that a thread takes from a row, which spreads the cost of the hash

// Adds +-1 times each row of diag(root) a to its rows of `out`. A null `root` means no weights.
//
// A block works on a panel of at most COLUMNS * lanes columns, and on every `stripes`-th group of rows. Consecutive
// blocks share a panel, which keeps that part of `out` in the cache. If TILED, the size x panel entries fit in shared
// memory: they are summed there, and added to `out` once. Stripes take the `copies` of `out` in turn.
template <class T, bool TILED>
__global__ void __launch_bounds__(THREADS)
    sketch(const T* __restrict__ a, Offset row_step, Offset column_step, Offset n, Offset d,
           const T* __restrict__ root, Word key_first, Word key_second, Offset first_row,
           const Offset* __restrict__ edges, int nonzeros, int lanes, int by_rows, int panel, int stripes,
           int copies, double* out, Offset out_step) {
  __shared__ T tile[TILED ? TILE_BYTES / sizeof(T) : 1];
  const Place place(lanes, by_rows);
  const Offset first_column = Offset(blockIdx.x / stripes) * panel;
  const int width = d - first_column < panel ? int(d - first_column) : panel;
  const int entries = TILED ? int(edges[nonzeros]) * width : 0;
  a += first_column * column_step;
  out += blockIdx.x % stripes % copies * edges[nonzeros] * out_step + first_column;

  for (int t = threadIdx.x; t < entries; t += THREADS) tile[t] = 0;
  __syncthreads();  // the tile is clear

  const Offset stride = Offset(stripes) * place.depth;
  for (Offset i = Offset(blockIdx.x % stripes) * place.depth + place.row; i < n; i += stride) {
    const T weight = root ? root[i] : T(1);
    T values[COLUMNS];
#pragma unroll
    for (int c = 0; c < COLUMNS; ++c) {
      const int j = c * lanes + place.lane;
      values[c] = j < width ? weight * a[i * row_step + j * column_step] : T(0);
    }
    const Word hashed = row_hash(key_first, key_second, first_row + i);
    for (int slot = 0; slot < nonzeros; ++slot) {
      const SketchEntry entry(hashed, slot, edges);
#pragma unroll
      for (int c = 0; c < COLUMNS; ++c) {
        const int j = c * lanes + place.lane;
        const T term = entry.negative ? -values[c] : values[c];
        if (term == 0) continue;  // past the panel, or a zero of a one-hot column
        if (TILED)
          atomicAdd(&tile[int(entry.row) * width + j], term);
        else
          atomicAdd(&out[entry.row * out_step + j], double(term));
      }
    }
  }

  __syncthreads();  // the tile is full
  for (int t = threadIdx.x; t < entries; t += THREADS)
    if (tile[t] != 0) atomicAdd(&out[t / width * out_step + t % width], double(tile[t]));
}
