// Short vectors, as wide as the machine's, on the vector extensions of GCC and Clang.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace torchglasso {

#if defined(__AVX512DQ__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T, int Bytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(Bytes)));
};

template <class T>
using Vec = typename VectorOf<T, kVectorBytes>::Type;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

// Arrays are padded to a multiple of this many entries, so that no loop needs a scalar tail.
constexpr int kPadding = 16;

constexpr int padded(int size) { return (size + kPadding - 1) / kPadding * kPadding; }

template <class T>
Vec<T> load(const T* from) {
  Vec<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
void store(T* to, Vec<T> vector) {
  // Not memcpy, which would make the compiler reload every pointer and size afterwards.
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
  *reinterpret_cast<Unaligned*>(to) = vector;
}

template <class T>
Vec<T> splat(T value) {
  return value - Vec<T>{};
}

// 0, 1, 2, …
template <class T>
Vec<T> lane_numbers() {
  static constexpr T numbers[kPadding] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(numbers);
}

// These serve scalars and vectors alike.
template <class V>
V smaller(V a, V b) {
  return a < b ? a : b;
}

template <class V>
V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
V magnitude(V a) {
  return larger(a, -a);
}

template <class V>
V clip(V value, V low, V high) {
  return smaller(larger(value, low), high);
}

template <class V>
V soft_threshold(V value, V threshold) {
  return value - clip(value, -threshold, threshold);
}

// Combines the lanes by folding the vector in half, again and again.
template <class T, int Bytes = kVectorBytes, class Combine>
T fold(typename VectorOf<T, Bytes>::Type vector, Combine combine) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return combine(T(vector[0]), T(vector[1]));
  } else {
    typename VectorOf<T, Bytes / 2>::Type halves[2];
    std::memcpy(halves, &vector, Bytes);
    return fold<T, Bytes / 2>(combine(halves[0], halves[1]), combine);
  }
}

template <class T>
T sum(Vec<T> vector) {
  return fold<T>(vector, [](auto a, auto b) { return a + b; });
}

template <class T>
T least(Vec<T> vector) {
  return fold<T>(vector, [](auto a, auto b) { return smaller(a, b); });
}

template <class T>
T greatest(Vec<T> vector) {
  return fold<T>(vector, [](auto a, auto b) { return larger(a, b); });
}

// The arrays are a whole number of vectors long.
template <class T>
T dot(const T* a, const T* b, int width) {
  Vec<T> even{}, odd{};  // Two sums, to overlap their latencies.
  int at = 0;
  for (; at + 2 * kLanes<T> <= width; at += 2 * kLanes<T>) {
    even += load(a + at) * load(b + at);
    odd += load(a + at + kLanes<T>) * load(b + at + kLanes<T>);
  }
  if (at < width) even += load(a + at) * load(b + at);
  return sum<T>(even + odd);
}

// Returns a comparison's lanes as bits.
template <class Mask>
unsigned bits(Mask mask) {
  constexpr int width = sizeof mask[0];
#if defined(__AVX512DQ__)
  return width == 4 ? _mm512_movepi32_mask((__m512i)mask) : _mm512_movepi64_mask((__m512i)mask);
#elif defined(__AVX2__)
  return width == 4 ? _mm256_movemask_ps((__m256)mask) : _mm256_movemask_pd((__m256d)mask);
#elif defined(__SSE2__)
  return width == 4 ? _mm_movemask_ps((__m128)mask) : _mm_movemask_pd((__m128d)mask);
#elif defined(__aarch64__)
  constexpr uint32x4_t weights = width == 4 ? uint32x4_t{1, 2, 4, 8} : uint32x4_t{1, 0, 2, 0};
  return vaddvq_u32(vandq_u32((uint32x4_t)mask, weights));
#else
  unsigned result = 0;
  for (int lane = 0; lane < kVectorBytes / width; ++lane) result |= (mask[lane] & 1) << lane;
  return result;
#endif
}

inline bool any(bool value) { return value; }

template <class Mask>
bool any(Mask mask) {
  return bits(mask) != 0;
}

// Calls visit(i) for each i below `size` at which test(at), a comparison of the vectors that start
// at `at`, holds. The last vector's padding is tested but never visited: an overflow can make it
// NaN. The hits are listed 64 entries at a time, which keeps branches predictable. `except` is a
// set of bits, for entries to pass over.
template <class T, class Test, class Visit>
void for_each_where(int size, Test test, Visit visit, const uint64_t* except = nullptr) {
  for (int first = 0; first < size; first += 64) {
    uint64_t hits = 0;
    if (first + 64 <= size) {
#pragma GCC unroll 16
      for (int k = 0; k < 64; k += kLanes<T>) hits |= uint64_t{bits(test(first + k))} << k;
    } else {
      for (int k = 0; first + k < size; k += kLanes<T>)
        hits |= uint64_t{bits(test(first + k))} << k;
      hits &= (uint64_t{1} << (size - first)) - 1;
    }
    if (except) hits &= ~except[first / 64];
    for (; hits; hits &= hits - 1) visit(first + __builtin_ctzll(hits));
  }
}

template <class T>
Vec<T> gather(const T* from, const int32_t* index) {
#if defined(__AVX512DQ__)
  if constexpr (sizeof(T) == 4) {
    return _mm512_mask_i32gather_ps(Vec<T>{}, 0xffff, _mm512_loadu_si512(index), from, 4);
  } else {
    const __m256i where = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(index));
    return _mm512_mask_i32gather_pd(Vec<T>{}, 0xff, where, from, 8);
  }
#else
  Vec<T> vector{};
  for (int lane = 0; lane < kLanes<T>; ++lane) vector[lane] = from[index[lane]];
  return vector;
#endif
}

// Returns the entries of one vector in a new order. `words` names the source of each 32 bits, and
// only its remainder counts.
#if defined(__AVX2__)
template <class T>
Vec<T> permute(Vec<T> vector, Vec<int32_t> words) {
#if defined(__AVX512DQ__)
  return (Vec<T>)_mm512_maskz_permutexvar_ps(0xffff, (__m512i)words, (__m512)vector);
#else
  return (Vec<T>)_mm256_permutevar8x32_ps((__m256)vector, (__m256i)words);
#endif
}
#endif

// Cuts a and b into groups of Size lanes, and alternates their even groups, or else their odd ones.
template <class T, int Size, bool Odd, int... Lane>
Vec<T> alternate(Vec<T> a, Vec<T> b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b,
                                 (Lane + Odd * Size + (Lane & Size ? kLanes<T> - Size : 0))...);
#else
  return __builtin_shuffle(
      a, b, decltype(a < b){(Lane + Odd * Size + (Lane & Size ? kLanes<T> - Size : 0))...});
#endif
}

// Transposes by swapping the off-diagonal quarters of ever smaller squares. Only the first swaps
// cross the 128-bit parts of a vector, which is slow.
template <class T, int Size = kLanes<T> / 2>
[[gnu::always_inline]] inline void swap_quarters(Vec<T>* rows) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes<T>>{};
#pragma GCC unroll 16
  for (int i = 0; i < kLanes<T>; ++i) {
    if (i & Size) continue;
    const Vec<T> upper = rows[i], lower = rows[i + Size];
    rows[i] = alternate<T, Size, false>(upper, lower, lanes);
    rows[i + Size] = alternate<T, Size, true>(upper, lower, lanes);
  }
  if constexpr (Size > 1) swap_quarters<T, Size / 2>(rows);
}

// Transposes a square of kLanes × kLanes entries.
template <class T>
void transpose_square(const T* from, int64_t from_stride, T* to, int64_t to_stride) {
  Vec<T> rows[kLanes<T>];
#pragma GCC unroll 16
  for (int i = 0; i < kLanes<T>; ++i) rows[i] = load(from + i * from_stride);
  swap_quarters<T>(rows);
#pragma GCC unroll 16
  for (int i = 0; i < kLanes<T>; ++i) store(to + i * to_stride, rows[i]);
}

// While it lives, this thread flushes subnormal numbers to zero. Covariances decay geometrically
// along a graph, and x86 is a hundred times slower on subnormals.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#endif
};

}  // namespace torchglasso
