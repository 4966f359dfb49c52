#include "common.cuh"

// The samplers of gpulev/_backends/drawing.py. Scores are contiguous, and count as multiples of *peak. Every loop ends
// and stays in bounds whatever they hold, since the host learns of bad ones only afterwards.

typedef unsigned long long Bits;
constexpr int DIGIT = 11, BINS = 1 << DIGIT, FAN = 5;  // drawing.py has the same numbers

#define FOR_EACH(i, n) for (Offset i = Offset(blockIdx.x) * THREADS + threadIdx.x; i < (n); i += Offset(gridDim.x) * THREADS)

__device__ inline double uniform(Word word) { return (word + 0.5) * (1.0 / 4294967296.0); }

// `out` starts as zeros, and gets the bits of the largest score, the number of positive scores, and that of bad ones.
template <class T>
__global__ void __launch_bounds__(THREADS, 2) survey(const T* __restrict__ scores, Offset n, Bits* out) {
  double peak = 2.2250738585072014e-308;
  Bits positives = 0, faults = 0;
  FOR_EACH(i, n) {
    const double value = scores[i];
    peak = value > peak ? value : peak;
    positives += value > 0, faults += !(value >= 0 && value - value == 0);
  }
  for (int bit = 1; bit < WARP; bit *= 2) {
    const double other = __shfl_xor_sync(0xffffffffu, peak, bit);
    peak = other > peak ? other : peak;
  }
  positives = block_sum(positives, THREADS - 1), faults = block_sum(faults, THREADS - 1);
  if (threadIdx.x % WARP == 0) atomicMax(out, Bits(__double_as_longlong(peak)));
  if (threadIdx.x == 0) atomicAdd(out + 1, positives), atomicAdd(out + 2, faults);
}

// Each block's share of the total.
template <class T>
__global__ void __launch_bounds__(THREADS, 2)
    shares(const T* __restrict__ scores, Offset n, const double* __restrict__ peak, double* __restrict__ out) {
  double sum = 0;
  FOR_EACH(i, n) sum += scores[i] / *peak;
  sum = block_sum(sum, THREADS - 1);
  if (threadIdx.x == 0) out[blockIdx.x] = sum;
}

template <class Flag>
__global__ void __launch_bounds__(THREADS, 2)
    mark(const Offset* __restrict__ rows, const Flag* __restrict__ wanted, Offset count, Offset start, Offset n, Flag* out) {
  FOR_EACH(i, count) if (wanted[i] && rows[i] >= start && rows[i] - start < n) out[rows[i] - start] = true;
}

// One stored level of the tree: sums of 2^FAN values. `peak` and `left_out` are null above the leaves.
template <class T>
__global__ void __launch_bounds__(THREADS, 2) level(const T* __restrict__ values, Offset n, const double* __restrict__ peak,
                                                 const bool* __restrict__ left_out, double* __restrict__ out) {
  FOR_EACH(i, (n + WARP - 1) / WARP * WARP) {
    const double value = i >= n || (left_out && left_out[i]) ? 0.0 : peak ? values[i] / *peak : values[i];
    const double sum = warp_sum(value, WARP - 1);
    if (i % WARP == 0) out[i / WARP] = sum;
  }
}

// Each draw walks down `depth` binary levels. `tree` holds every FAN-th of them, lowest first; a draw sums the others.
template <class T>
__global__ void __launch_bounds__(THREADS, 2)
    descend(const T* __restrict__ scores, Offset n, const double* __restrict__ peak, const bool* __restrict__ left_out,
            const double* __restrict__ tree, int depth, Word key_first, Word key_second, Offset start, Offset size,
            Offset* __restrict__ rows, double* __restrict__ values) {
  FOR_EACH(draw, size) {
    const Word hashed = row_hash(key_first, key_second, draw);
    Offset node = 0;
    for (int slot = 0; slot < depth; ++slot) {
      const int below = depth - 1 - slot, span = 1 << below % FAN;
      const double* stored = tree;
      Offset length = n;
      for (int step = 0; step < below / FAN; ++step) stored += step ? length : 0, length = (length + WARP - 1) / WARP;
      double left = 0, right = 0;
      for (int t = 0; t < 2 * span; ++t) {
        const Offset i = 2 * node * span + t;
        if (i >= length || (below < FAN && left_out && left_out[i])) continue;
        const double value = below < FAN ? scores[i] / *peak : stored[i];
        if (t < span) left += value;
        else right += value;
      }
      const double chance = uniform(mix(hashed + Word(slot + 1) * GOLDEN));
      node = 2 * node + ((chance * (left + right) < (left < right ? left : right)) == (right <= left));
    }
    node = node < n ? node : n - 1;
    rows[draw] = start + node, values[draw] = left_out && left_out[node] ? 0.0 : scores[node] / *peak;
  }
}

// The bits of each row's priority, which order as integers: its score, or if `racing` its speed.
template <class T>
__global__ void __launch_bounds__(THREADS, 2)
    priorities(const T* __restrict__ scores, Offset n, const double* __restrict__ peak, int racing, Word key_first,
               Word key_second, Offset start, Bits* __restrict__ out) {
  FOR_EACH(i, n) {
    double value = scores[i] / *peak;
    if (racing) value /= -log1p(-uniform(row_hash(key_first, key_second, start + i)));
    out[i] = value > 0 ? __double_as_longlong(value) : 0;
  }
}

// One digit of a radix select of the `count` highest priorities. Among equals the first rows win, by `LOW` digits.
//
// `state` starts as zeros. It holds the threshold found so far in two words, the rows known to be above it, the blocks
// that are done, and a histogram. The last block to finish writes the first three of the next state, which follows.
template <bool LOW>
__global__ void __launch_bounds__(THREADS, 2)
    select_digit(const Bits* __restrict__ bits, Offset n, Offset count, int shift, Bits* state) {
  __shared__ Bits bins[BINS];
  __shared__ bool last;
  const Bits high = state[0], low = state[1], known = LOW ? low : high;
  for (int t = threadIdx.x; t < BINS; t += THREADS) bins[t] = 0;
  __syncthreads();
  FOR_EACH(i, n) {
    const Bits word = LOW ? n - 1 - i : bits[i];
    if ((!LOW || bits[i] == high) && (word ^ known) >> shift >> DIGIT == 0) atomicAdd(&bins[word >> shift & (BINS - 1)], Bits(1));
  }
  __syncthreads();
  for (int t = threadIdx.x; t < BINS; t += THREADS)
    if (bins[t]) atomicAdd(state + 4 + t, bins[t]);
  __threadfence();
  __syncthreads();
  if (threadIdx.x == 0) last = atomicAdd(state + 3, Bits(1)) == gridDim.x - 1;
  __syncthreads();
  if (!last) return;
  for (int t = threadIdx.x; t < BINS; t += THREADS) bins[t] = atomicAdd(state + 4 + t, Bits(0));
  __syncthreads();
  if (threadIdx.x) return;
  Bits above = state[2], digit = BINS - 1, *next = state + 4 + BINS;
  while (digit && above + bins[digit] < Bits(count)) above += bins[digit--];
  next[0] = LOW ? high : high | digit << shift, next[1] = LOW ? low | digit << shift : low, next[2] = above;
}

// The rows of positive priority that reach the threshold, in no order. A null `low` is zero. The outputs start as zeros.
template <class T>
__global__ void __launch_bounds__(THREADS, 2)
    collect(const T* __restrict__ scores, Offset n, const double* __restrict__ peak, const Bits* __restrict__ bits,
            const Bits* __restrict__ high, const Bits* __restrict__ low, Offset start, Offset count, Bits* filled,
            Bits* __restrict__ found, Offset* __restrict__ rows, double* __restrict__ values) {
  FOR_EACH(i, n) {
    if (!bits[i] || bits[i] < *high || (bits[i] == *high && low && Bits(n - 1 - i) < *low)) continue;
    const Bits place = atomicAdd(filled, Bits(1));
    if (place < Bits(count)) found[place] = bits[i], rows[place] = start + i, values[place] = scores[i] / *peak;
  }
}
