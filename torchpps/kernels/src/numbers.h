// Scalars and vectors, with the semantics of torch's functions.
#pragma once

#include "calling.h"

#ifdef __AVX2__
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T> struct Lanes {
  static constexpr int count = kVectorBytes / sizeof(T);
  typedef T Vector __attribute__((vector_size(kVectorBytes)));

  static Vector load(const T* from) {
    Vector values;
    std::memcpy(&values, from, kVectorBytes);
    return values;
  }
  static void store(T* to, Vector values) { std::memcpy(to, &values, kVectorBytes); }
  static bool any(Vector mask) {
    std::uint64_t words[kVectorBytes / 8], all = 0;
    std::memcpy(words, &mask, kVectorBytes);
    for (std::uint64_t word : words) all |= word;
    return all;
  }
  // Of a square tile. Each round swaps the off-diagonal blocks of half the size.
  template <int Size = count / 2> [[gnu::always_inline]] static void transpose(Vector* rows) {
#pragma GCC unroll 8
    for (int i = 0; i < count; ++i)
      if (!(i & Size)) swap_blocks<Size>(rows[i], rows[i + Size], std::make_index_sequence<count>{});
    if constexpr (Size > 1) transpose<Size / 2>(rows);
  }

 private:
  template <int Size, std::size_t... Lane>
  [[gnu::always_inline]] static void swap_blocks(Vector& a, Vector& b, std::index_sequence<Lane...>) {
#ifdef __clang__
    Vector upper = __builtin_shufflevector(a, b, (Lane & Size ? count + (Lane ^ Size) : Lane)...);
    b = __builtin_shufflevector(a, b, (Lane & Size ? count + Lane : Lane ^ Size)...);
#else
    using Mask = decltype(a < b);
    Vector upper = __builtin_shuffle(a, b, Mask{(Lane & Size ? count + (Lane ^ Size) : Lane)...});
    b = __builtin_shuffle(a, b, Mask{(Lane & Size ? count + Lane : Lane ^ Size)...});
#endif
    a = upper;
  }
};

// An integer that compares as the real number does, with -0 equal to 0.
template <class T> using Key = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
template <class T> Key<T> key_of(T value) {
  Key<T> bits;
  std::memcpy(&bits, &value, sizeof bits);
  Key<T> sign = bits >> (8 * sizeof bits - 1);
  return ((bits & largest<Key<T>>) ^ sign) - sign;
}

template <class T> bool has_nan(const T* values, Index count) {
  Key<T> found = 0;
  for (Index i = 0; i < count; ++i) found |= values[i] != values[i];
  return found;
}

// Both pass on a NaN in `value`.
template <class T> T at_least(T value, T least) { return value < least ? least : value; }
template <class T> T at_most(T value, T most) { return value > most ? most : value; }
template <class T> T clip(T value, T lower, T upper) { return at_most(at_least(value, lower), upper); }
template <class T> bool is_finite(T value) { return value - value == 0; }

template <class T> T finite_or_zero(T value) { return is_finite(value) ? value : 0; }

template <class T> T positive_or(T scale, T fallback) {
  return scale > 0 && scale < infinity<T> ? scale : fallback;
}

template <class T> T least_of(const T* values, Index count) {
  using L = Lanes<T>;
  T least = infinity<T>;
  auto lanes = typename L::Vector{} + least;
  Index i = 0;
  for (; i + L::count <= count; i += L::count) {
    auto next = L::load(values + i);
    lanes = next < lanes ? next : lanes;
  }
  for (int lane = 0; lane < L::count; ++lane) least = std::min<T>(least, lanes[lane]);
  for (; i < count; ++i) least = std::min(least, values[i]);
  return least;
}

// The greatest value below +inf, or -inf.
template <class T> T worst_of(const T* values, Index count) {
  using L = Lanes<T>;
  T worst = -infinity<T>;
  auto lanes = typename L::Vector{} + worst;
  Index i = 0;
  for (; i + L::count <= count; i += L::count) {
    auto next = L::load(values + i);
    lanes = (next > lanes) & (next < infinity<T>) ? next : lanes;
  }
  for (int lane = 0; lane < L::count; ++lane) worst = std::max<T>(worst, lanes[lane]);
  for (; i < count; ++i) worst = values[i] < infinity<T> ? std::max(worst, values[i]) : worst;
  return worst;
}

// In order and in double, as the op of this name adds.
template <class T, class Term> T ordered_sum(Index count, Term term) {
  double sum = 0;
  for (Index i = 0; i < count; ++i) sum += T(term(i));
  return T(sum);
}

template <class T> Index below(T u, Index limit) { return Index(u * T(limit)); }

// SplitMix64.
inline std::uint64_t mix(std::uint64_t counter) {
  std::uint64_t z = counter * 0x9E3779B97F4A7C15ull;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
  return z ^ (z >> 31);
}

// Calls `step` at offsets that cover `count` values in whole vectors, the last of which overlaps
// the one before. With a row of some dozen values, a scalar tail would take most of the time.
// Inlined, `step` keeps its pointers in registers.
template <class T, class Step>
[[gnu::always_inline]] inline void across(Index count, Step step) {
  constexpr Index width = Lanes<T>::count;
  if (count < width) {
    for (Index i = 0; i < count; ++i)
      step([i](const T* from) { return from[i]; }, [i](T* to, T value) { to[i] = value; });
    return;
  }
  for (Index start = 0; start < count; start += width) {
    Index i = std::min(start, count - width);
    step([i](const T* from) { return Lanes<T>::load(from + i); },
         [i](T* to, typename Lanes<T>::Vector value) { Lanes<T>::store(to + i, value); });
  }
}

// A population is larger than the nearest caches, and rows are read in no order.
template <class T> void prefetch(const T* values, Index count) {
  for (Index i = 0; i < count; i += 64 / sizeof(T)) __builtin_prefetch(values + i);
}

template <class T> [[gnu::always_inline]] inline void copy_row(const T* from, Index count, T* to) {
  across<T>(count, [&](auto load, auto store) { store(to, load(from)); });
}
