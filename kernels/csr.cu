#include "common.cuh"

// Passes over CSR rows. Entries may be unsorted or repeated. They are stored as T, with indices of type I, and all
// arithmetic is in Wide<T>. `lanes` is at most a warp. A null `root` means no weights.
//
// Where all rows add to a few sums, `out` has several `copies` that blocks take in turn, so that atomics rarely meet.
// A copy is the sums followed by their rounding errors.

struct Complex {
  double re, im;

  __device__ Complex(double re_ = 0, double im_ = 0) : re(re_), im(im_) {}
};

__device__ inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Complex operator*(double a, Complex b) { return {a * b.re, a * b.im}; }
__device__ inline Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline Complex conjugate(Complex a) { return {a.re, -a.im}; }
__device__ inline double conjugate(double a) { return a; }
__device__ inline Complex warp_sum(Complex a, int bits) { return {warp_sum(a.re, bits), warp_sum(a.im, bits)}; }
__device__ inline void add_to(double* sum, double term) { atomicAdd(sum, term); }
__device__ inline void add_to(Complex* sum, Complex term) {
  add_to(&sum->re, term.re);
  add_to(&sum->im, term.im);
}

// A sum of any number of terms. The atomic returns what it added to, which gives its rounding error exactly (Knuth's
// two-sum). The errors are collected `apart` entries further on.
__device__ inline void add_exactly(double* sum, Offset apart, double term) {
  const double before = atomicAdd(sum, term), after = __dadd_rn(before, term), taken = after - before;
  const double lost = (before - (after - taken)) + __dadd_rn(term, -taken);
  if (lost != 0) atomicAdd(sum + apart, lost);
}
__device__ inline void add_exactly(Complex* sum, Offset apart, Complex term) {
  add_exactly(&sum->re, 2 * apart, term.re);
  add_exactly(&sum->im, 2 * apart, term.im);
}

template <class T>
using Wide = decltype(1.0 * T());

#define CSR_ROWS                                                                                          \
  const T *__restrict__ data, const I *__restrict__ indices, const I *__restrict__ indptr, Offset n, Offset d, \
      const double *__restrict__ root, int lanes

// A grid-stride loop that gives each row i to the lanes of one `place`, with its weight.
#define FOR_EACH_ROW                                                                                       \
  const Place place(lanes, 1);                                                                             \
  for (Offset i = Offset(blockIdx.x) * place.depth + place.row; i < n; i += Offset(gridDim.x) * place.depth) \
    if (const double weight = root ? root[i] : 1.0; true)

// out = M right, for M = diag(root) A and k columns. Lanes run along the columns.
template <class T, class I>
__global__ void __launch_bounds__(THREADS, 1)
    csr_times(CSR_ROWS, const Wide<T>* __restrict__ right, Offset k, Wide<T>* __restrict__ out) {
  FOR_EACH_ROW for (Offset c = place.lane; c < k; c += lanes) {
    Wide<T> sum = 0;
    for (Offset p = indptr[i]; p < indptr[i + 1] && weight != 0; ++p)
      sum = sum + weight * data[p] * right[indices[p] * k + c];
    out[i * k + c] = sum;
  }
}

// out += M^H rows.
template <class T, class I>
__global__ void __launch_bounds__(THREADS, 1)
    csr_adjoint_times(CSR_ROWS, const Wide<T>* __restrict__ rows, Offset k, int copies, Wide<T>* out) {
  out += blockIdx.x % copies * 2 * d * k;
  FOR_EACH_ROW for (Offset c = place.lane; c < k; c += lanes) {
    for (Offset p = indptr[i]; p < indptr[i + 1]; ++p)
      add_exactly(&out[indices[p] * k + c], d * k, conjugate(weight * data[p]) * rows[i * k + c]);
  }
}

// residual = b - M x and out += M^H residual, where a row's second read comes from the cache. A null `b` is zero.
template <class T, class I>
__global__ void __launch_bounds__(THREADS, 1)
    csr_gradient(CSR_ROWS, const Wide<T>* __restrict__ b, const Wide<T>* __restrict__ x,
                 Wide<T>* __restrict__ residual, int copies, Wide<T>* out) {
  const Place place(lanes, 1);
  out += blockIdx.x % copies * 2 * d;
  for (Offset first = Offset(blockIdx.x) * place.depth; first < n; first += Offset(gridDim.x) * place.depth) {
    const Offset i = first + place.row, begin = i < n ? indptr[i] : 0, end = i < n ? indptr[i + 1] : 0;
    const double weight = root && i < n ? root[i] : 1.0;
    Wide<T> fit = 0;
    for (Offset p = begin + place.lane; p < end; p += lanes) fit = fit + weight * data[p] * x[indices[p]];
    const Wide<T> left = (b && i < n ? b[i] : Wide<T>(0)) - warp_sum(fit, place.lane_bits);
    for (Offset p = begin + place.lane; p < end; p += lanes)
      add_exactly(&out[indices[p]], d, conjugate(weight * data[p]) * left);
    if (i < n && place.lane == 0) residual[i] = left;
  }
}

// Adds a d x d matrix that gives M^H M together with its adjoint. Each pair of entries is visited once.
template <class T, class I>
__global__ void __launch_bounds__(THREADS, 1) csr_gram(CSR_ROWS, int copies, Wide<T>* out) {
  out += blockIdx.x % copies * 2 * d * d;
  FOR_EACH_ROW for (Offset p = indptr[i] + place.lane; p < indptr[i + 1]; p += lanes) {
    const Wide<T> left = conjugate(weight * data[p]);
    for (Offset q = p; q < indptr[i + 1]; ++q)
      add_exactly(&out[indices[p] * d + indices[q]], d * d, (q == p ? 0.5 : 1.0) * left * (weight * data[q]));
  }
}

// Adds +-1 times each row of M to its rows of `out`.
template <class T, class I>
__global__ void __launch_bounds__(THREADS, 1)
    csr_sketch(CSR_ROWS, Word key_first, Word key_second, Offset first_row, const Offset* __restrict__ edges,
               int nonzeros, int copies, Wide<T>* out) {
  out += blockIdx.x % copies * 2 * edges[nonzeros] * d;
  FOR_EACH_ROW for (int slot = 0; slot < nonzeros; ++slot) {
    const SketchEntry entry(row_hash(key_first, key_second, first_row + i), slot, edges);
    for (Offset p = indptr[i] + place.lane; p < indptr[i + 1]; p += lanes)
      add_exactly(&out[entry.row * d + indices[p]], edges[nonzeros] * d, (entry.negative ? -weight : weight) * data[p]);
  }
}

// out[i] += root[i] A[chosen[i]], for n chosen rows.
template <class T, class I>
__global__ void __launch_bounds__(THREADS, 1) csr_gather(CSR_ROWS, const Offset* __restrict__ chosen, Wide<T>* out) {
  FOR_EACH_ROW for (Offset p = indptr[chosen[i]] + place.lane; p < indptr[chosen[i] + 1]; p += lanes) {
    if (weight != 0) add_to(&out[i * d + indices[p]], weight * data[p]);
  }
}
