// Squared distances among a set of points, a row at a time, so that no table of them is stored.
#pragma once

#include "sorting.h"

template <class T> class Cloud {
 public:
  using L = Lanes<T>;
  using Vector = typename L::Vector;
  const int axes, count, padded;

  // The points `members` of `rows`. They are padded with NaN, for which no comparison holds.
  template <class RowOf> Cloud(Run& run, int axis_count, RowOf rows, const int* members, int size)
      : axes(axis_count), count(size), padded((size + L::count - 1) / L::count * L::count),
        values_(run.filled<T>(Index(axes) * padded, std::numeric_limits<T>::quiet_NaN())) {
    for (int k = 0; k < axes; ++k) {
      const T* row = rows(k);
      for (int i = 0; i < count; ++i) values_[Index(k) * padded + i] = row[members[i]];
    }
  }

  const T* axis(int k) const { return values_ + Index(k) * padded; }

  // From `point` to those of `others` in the vector that starts at `start`.
  Vector distances(int point, const Cloud& others, int start) const {
    Vector total{}, far = Vector{} + largest<T>;
    for (int k = 0; k < axes; ++k) {
      Vector gap = L::load(others.axis(k) + start) - axis(k)[point];
      total += gap * gap;
    }
    return total < far ? total : far;
  }

  bool are_copies(int one, int other) const {
    for (int k = 0; k < axes; ++k)
      if (axis(k)[one] != axis(k)[other]) return false;
    return true;
  }

  // Calls `visit(i, place -> distance)` with the `depth` least distances from each `chosen[i]` to
  // the other points. Each lane sorts for one point by insertion, which takes no branch.
  template <class Visit> void nearest(Run& run, const int* chosen, int size, int depth, Visit visit) const {
    Cloud some(run, axes, [&](int k) { return axis(k); }, chosen, size);
    T *least = run.scratch<T>(depth * L::count), *own = run.filled<T>(some.padded, -1);
    std::copy_n(chosen, size, own);
    for (int start = 0; start < size; start += L::count) {
      std::fill_n(least, depth * L::count, infinity<T>);
      auto from = [&](int j) {
        Vector never = Vector{} + infinity<T>;
        if (j >= count) return never;
        return L::load(own + start) == T(j) ? never : distances(j, some, start);
      };
      for (int j = 0; j < count; j += kAtOnce) {
        Vector carried[kAtOnce];
        for (int c = 0; c < kAtOnce; ++c) carried[c] = from(j + c);
        for (int place = 0; place < depth; ++place) {
          Vector held = L::load(least + place * L::count);
          for (Vector& next : carried) {
            Vector lower = next < held ? next : held;
            next = next > held ? next : held;
            held = lower;
          }
          L::store(least + place * L::count, held);
        }
      }
      for (int lane = 0; lane < L::count && start + lane < size; ++lane)
        visit(start + lane, [&](int place) { return least[place * L::count + lane]; });
    }
  }

 private:
  static constexpr int kAtOnce = 4;
  T* values_;
};

// Calls `visit` with each index, in rising order, at which `values` equals the vector `wanted(start)`.
template <class T, class Wanted, class Visit>
void each_match(const T* values, int padded, Wanted wanted, Visit visit) {
  using L = Lanes<T>;
  using Masks = Lanes<Key<T>>;
  for (int start = 0; start < padded; start += L::count) {
    auto matches = typename Masks::Vector(L::load(values + start) == wanted(start));
    if (!Masks::any(matches)) continue;
    for (int lane = 0; lane < L::count; ++lane)
      if (matches[lane]) visit(start + lane);
  }
}

namespace kernels {

template <class T>
void nearest_at(Run& run, Rows<T> position, Row<Index> origin, Rows<Index> places, Index depth,
                Rows<Index> found) {
  using L = Lanes<T>;
  int points = position.size(1), origins = origin.size();
  require(0 < depth && depth < points && places.size(1) == origins);
  Cloud<T> cloud(run, position.size(0), [&](int k) { return position[k].data; }, all_points(run, points), points);
  int* chosen = run.scratch<int>(origins);
  for (int i = 0; i < origins; ++i) require(0 <= origin[i] && origin[i] < points), chosen[i] = origin[i];
  T* row = run.scratch<T>(cloud.padded);
  cloud.nearest(run, chosen, origins, depth, [&](int i, auto distance_at) {
    for (int j = 0; j < points; j += L::count) L::store(row + j, cloud.distances(chosen[i], cloud, j));
    row[chosen[i]] = infinity<T>;
    for (Index draw = 0; draw < places.size(0); ++draw) {
      Index place = places[draw][i];
      require(0 <= place && place < depth);
      T distance = distance_at(place);
      int ties_before = 0;
      for (int p = 0; p < place; ++p) ties_before += distance_at(p) == distance;
      each_match(row, cloud.padded, [&](int) { return distance; }, [&](int j) {
        if (!ties_before--) found[draw][i] = j;
      });
    }
  });
}

}  // namespace kernels

KERNEL(nearest_at)
