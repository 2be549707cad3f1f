// Sets of points and their squared distances, as in ops/distances.py. No table of them is stored.
#pragma once

#include <utility>
#ifdef __SSE2__
#include <immintrin.h>
#endif

#include "sorting.h"

// A bit for each lane in which a comparison holds, the first lane's lowest.
template <class Mask> unsigned lane_bits(Mask mask) {
  constexpr bool is_narrow = sizeof mask[0] == 4;
#if defined(__AVX2__)
  return is_narrow ? _mm256_movemask_ps(__m256(mask)) : _mm256_movemask_pd(__m256d(mask));
#elif defined(__SSE2__)
  return is_narrow ? _mm_movemask_ps(__m128(mask)) : _mm_movemask_pd(__m128d(mask));
#else
  unsigned bits = 0;
  for (int lane = 0; lane < kVectorBytes / (is_narrow ? 4 : 8); ++lane)
    bits |= mask[lane] & (1u << lane);
  return bits;
#endif
}

// Of numbers or of vectors. Both give `other` if `one` is NaN.
template <class V> V lesser(V one, V other) { return one < other ? one : other; }
template <class V> V greater(V one, V other) { return one > other ? one : other; }

// 0, 1, 2 and so on, as wide as the lanes of T.
template <class T> auto lane_numbers() {
  typename Lanes<Key<T>>::Vector lanes{};
  for (int lane = 0; lane < Lanes<T>::count; ++lane) lanes[lane] = lane;
  return lanes;
}

template <int Step, class V, int... Lane> V swap_lanes(V values, std::integer_sequence<int, Lane...>) {
  return V{values[Lane ^ Step]...};
}

// The least of a vector's lanes, in every lane.
template <int Step = 1, class V> [[gnu::always_inline]] inline V least_lane(V values) {
  constexpr int lanes = sizeof values / sizeof values[0];
  constexpr std::make_integer_sequence<int, lanes> each{};
  if constexpr (Step == lanes) return values;
  else return least_lane<2 * Step>(lesser(values, swap_lanes<Step>(values, each)));
}
template <class V> V greatest_lane(V values) { return -least_lane(-values); }

// Calls `use` with a number of axes, as a constant if it is a common one, so that loops unroll.
template <class Use> auto with_axes(int axes, Use use) {
  if (axes == 2) return use(std::integral_constant<int, 2>{});
  if (axes == 3) return use(std::integral_constant<int, 3>{});
  return use(axes);
}

// A copy of some points, with a row for each axis. Rows are padded to whole vectors with NaN, for
// which no comparison holds.
template <class T> class Cloud {
 public:
  using L = Lanes<T>;
  using Vector = typename L::Vector;
  const int axes, count, padded;

  Cloud(Run& run, int axis_count, int size)
      : axes(axis_count), count(size), padded((size + L::count - 1) / L::count * L::count),
        values_(run.filled<T>(Index(axes) * padded, std::numeric_limits<T>::quiet_NaN())) {}

  // The points `members` of the rows `rows(0)`, `rows(1)` and so on.
  template <class RowOf> Cloud(Run& run, int axis_count, RowOf rows, const int* members, int size)
      : Cloud(run, axis_count, size) {
    for (int k = 0; k < axes; ++k) {
      const T* from = rows(k);
      T* to = axis(k);
      for (int i = 0; i < size; ++i) to[i] = from[members[i]];
    }
  }

  Cloud subset(Run& run, const int* members, int size) const {
    return Cloud(run, axes, [&](int k) { return axis(k); }, members, size);
  }

  T* axis(int k) const { return values_ + Index(k) * padded; }

  // From `point` to those of `others` in the vector that starts at `start`.
  template <class Axes> Vector distances(Axes axis_count, int point, const Cloud& others, int start) const {
    Vector gap = L::load(others.axis(0) + start) - axis(0)[point], total = gap * gap;
    for (int k = 1; k < axis_count; ++k) {
      gap = L::load(others.axis(k) + start) - axis(k)[point];
      total += gap * gap;
    }
    return capped(total);
  }

  // An overflow or a NaN becomes the largest finite distance.
  static Vector capped(Vector distance) { return lesser(distance, Vector{} + largest<T>); }

  bool are_copies(int one, int other) const {
    for (int k = 0; k < axes; ++k)
      if (axis(k)[one] != axis(k)[other]) return false;
    return true;
  }

  // Sorts some points along the axis on which they spread the most, and returns that axis.
  // `keys` is scratch memory, with room for all points.
  int sort_along_widest(Sorter<Key<T>>& sorter, Key<T>* keys, int* points, int size) const {
    int widest = 0;
    T most = 0;
    for (int k = 0; k < axes; ++k) {
      T low = infinity<T>, high = -low;
      for (int i = 0; i < size; ++i) {
        T value = axis(k)[points[i]];
        low = lesser(value, low), high = greater(value, high);
      }
      if (high - low > most) most = high - low, widest = k;
    }
    for (int i = 0; i < size; ++i) keys[points[i]] = key_of(axis(widest)[points[i]]);
    sorter.sort(points, size, keys);
    return widest;
  }

 private:
  T* values_;
};
