// What all kernels share: how threads are laid over a matrix, sums across threads, and the sketch's hash.
// NVRTC has no standard headers, so this needs none.

typedef long long Offset;
typedef unsigned int Word;

constexpr int THREADS = 256;  // in every block; sources.py has the same number
constexpr int WARP = 32;

// A block is `lanes` threads across the columns by `depth` threads down the rows, both powers of two. Adjacent
// threads take adjacent columns if `by_rows`, and otherwise adjacent rows, so that reads coalesce in either order.
struct Place {
  int lanes, depth, lane, row;
  int lane_bits;  // the bits of the thread's number that tell lanes apart; the others tell rows apart

  __device__ Place(int lanes_, int by_rows) : lanes(lanes_), depth(THREADS / lanes_) {
    const int thread = threadIdx.x;
    lane = by_rows ? thread % lanes : thread / depth;
    row = by_rows ? thread / lanes : thread % depth;
    lane_bits = by_rows ? lanes - 1 : (THREADS - 1) & ~(depth - 1);
  }
};

// The sum over the threads of a warp whose numbers differ only in `bits`. The whole warp must call it.
template <class T>
__device__ T warp_sum(T value, int bits) {
#pragma unroll
  for (int bit = 1; bit < WARP; bit *= 2)
    if (bits & bit) value += __shfl_xor_sync(0xffffffffu, value, bit);
  return value;
}

// The same over a block, all of which must call it.
template <class T>
__device__ T block_sum(T value, int bits) {
  __shared__ T exchange[THREADS];
  value = warp_sum(value, bits);
  const int warp_bits = bits & ~(WARP - 1);
  if (!warp_bits) return value;
  exchange[threadIdx.x] = value;
  __syncthreads();
  const int first = threadIdx.x & ~warp_bits;
  value = exchange[first];
  for (int other = warp_bits; other; other = (other - 1) & warp_bits) value += exchange[first | other];
  __syncthreads();  // before the next call overwrites them
  return value;
}

// Adjacent entries that one instruction loads. The launch code checks their alignment.
template <class T, int WIDTH>
struct alignas(WIDTH * sizeof(T)) Pack {
  T entries[WIDTH];
};

template <int WIDTH, class T>
__device__ inline Pack<T, WIDTH> load(const T* address) {
  return *reinterpret_cast<const Pack<T, WIDTH>*>(address);
}

// The hash of gpulev/_backends/hashing.py.
constexpr Word GOLDEN = 0x9E3779B9u;

__device__ inline Word mix(Word h) {
  h = (h ^ (h >> 16)) * 0x85EBCA6Bu;
  h = (h ^ (h >> 13)) * 0xC2B2AE35u;
  return h ^ (h >> 16);
}

__device__ inline Word row_hash(Word first, Word second, Offset row) {
  return mix((mix(Word(row) ^ first) ^ second) + Word(row >> 32) * GOLDEN);
}

// One nonzero in a column of the sketching matrix.
struct SketchEntry {
  Offset row;
  bool negative;

  __device__ SketchEntry(Word hashed, int slot, const Offset* edges) {
    const Word word = mix(hashed + Word(slot + 1) * GOLDEN);
    row = edges[slot] + __umulhi(word, Word(edges[slot + 1] - edges[slot]));
    negative = word & 1;
  }
};
