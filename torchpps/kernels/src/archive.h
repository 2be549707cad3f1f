// The archive of ops/archive.py.
#pragma once

#include "ranking.h"

namespace kernels {

constexpr double kFar = 1e6, kNearest = 1e-8;

// `scaled` has rows of `width` values, in which the points start at `reach`.
template <class T>
T* crowdedness(Run& run, const T* scaled, int objectives, int width, int points, int reach,
               T lag) {
  T* gaps = run.filled<T>(Index(2) * reach * points, 0);
  auto shift_of = [&](int side) { return side < reach ? side - reach : side - reach + 1; };
  for (int side = 0; side < 2 * reach; ++side)
    for (int k = 0; k < objectives; ++k) {
      const T *own = scaled + k * width + reach, *other = own + shift_of(side);
      T* __restrict gap = gaps + Index(side) * points;
      for (int i = 0; i < points; ++i) {
        T lead = other[i] - own[i];
        lead = at_least(lead, lead * lag);
        gap[i] += lead * lead;
      }
    }
  T *before = run.scratch<T>(points), *after = run.scratch<T>(points);
  auto pressure = [&](T* into, auto handicap) {
    std::fill_n(before, points, infinity<T>), std::fill_n(after, points, infinity<T>);
    for (int side = 0; side < 2 * reach; ++side) {
      T* __restrict nearest = side < reach ? before : after;
      const T* gap = gaps + Index(side) * points;
      int shift = shift_of(side);
      for (int i = 0; i < points; ++i) nearest[i] = at_most(nearest[i], gap[i] + handicap(i, shift));
    }
    for (int i = 0; i < points; ++i)
      into[i] = 1 / (before[i] + T(1e-18)) + 1 / (after[i] + T(1e-18));
    return into;
  };
  const T* own = pressure(run.filled<T>(points + 2 * reach, 0) + reach, [](int, int) { return T(0); });
  return pressure(run.scratch<T>(points), [own](int i, int shift) {
    bool goes_first = (own[i + shift] > own[i]) | ((own[i + shift] == own[i]) & (shift > 0));
    return goes_first ? T(kFar) : T(0);
  });
}

// `order` tells the old members, which are below `capacity`, from the newcomers.
template <class T>
T* energy(Run& run, const T* scaled, int objectives, int width, int found, const int* order,
          int capacity, int reach, T lag) {
  int band = std::min(found, 2 * reach + 1);  // Of each point's neighbours, itself included.
  auto first_of = [&](int j) { return std::clamp(j - reach, 0, found - band); };
  T* pressure = run.filled<T>(Index(found) * band, 0);
  T* nearest = run.filled<T>(found, 0);
  for (int j = 0; j < found; ++j) {
    T* __restrict row = pressure + Index(j) * band;  // What j puts on each point of its band.
    int first = first_of(j);
    for (int k = 0; k < objectives; ++k) {
      const T *own = scaled + k * width + first, other = scaled[k * width + j];
      for (int i = 0; i < band; ++i) {
        T lead = at_least(other - own[i], (other - own[i]) * lag);
        row[i] += lead * lead;
      }
    }
    for (int i = 0; i < band; ++i) {
      T closeness = 1 / (row[i] + T(kNearest));
      row[i] = (closeness * closeness) * (closeness * closeness);
    }
    for (int i = 0; i < band; ++i) row[i] = std::abs(first + i - j) <= reach ? row[i] : 0;
    row[j - first] = 0;
    if (order[j] < capacity)
      for (int i = 0; i < band; ++i) nearest[first + i] = at_least(nearest[first + i], row[i]);
  }
  for (int i = 0; i < found; ++i) nearest[i] = order[i] < capacity ? infinity<T> : nearest[i];
  auto total = [&](auto counted) {
    double* __restrict sums = run.filled<double>(found, 0);
    for (int j = 0; j < found; ++j) {
      int first = first_of(j);
      const T* row = pressure + Index(j) * band - first;
      for (int i = first; i < first + band; ++i) sums[i] += counted(i, j, row[i]) ? row[i] : T(0);
    }
    T* rounded = run.scratch<T>(found);
    return std::copy_n(sums, found, rounded) - found;
  };
  const T* own = total([&](int i, int j, T push) { return (order[j] < capacity) & (push < nearest[i]); });
  return total([own](int i, int j, T) { return (own[j] < own[i]) | ((own[j] == own[i]) & (j < i)); });
}

// Leads `order` by the `capacity` least crowded of its first `found` points.
template <class T>
void thin(Run& run, const T* scaled, int objectives, int points, int* order, int found,
          int capacity, int reach, T lag, bool by_energy) {
  int margin = by_energy ? 0 : reach;
  int width = points + 2 * margin, counted = std::min(points, found + margin);
  T* padded = run.filled<T>(objectives * width, -kFar);
  for (int k = 0; k < objectives; ++k)
    for (int i = 0; i < std::min(points, counted + margin); ++i)
      padded[k * width + margin + i] =
          at_most(scaled[k * points + order[i]], T(kFar)) + T(i < found ? 0 : 2 * kFar);
  const T* burden = by_energy ? energy(run, padded, objectives, width, found, order, capacity, reach, lag)
                              : crowdedness(run, padded, objectives, width, counted, reach, lag);
  auto* keys = run.scratch<Key<float>>(found);
  for (int i = 0; i < found; ++i) keys[i] = key_of(float(burden[i]));
  auto most = Sorter<Key<float>>(run, found).kth(keys, found, capacity - 1);
  int ties = capacity, kept = 0;
  for (int i = 0; i < found; ++i) ties -= keys[i] < most;
  for (int i = 0; i < found; ++i) {
    order[kept] = order[i];
    kept += keys[i] == most ? ties-- > 0 : keys[i] < most;
  }
}

template <class T>
void choose_members(Run& run, Rows<T> members, Rows<T> newcomers, Index reach, double lag,
                    double trade_off, double most_traded, Index by_energy, Row<Index> chosen,
                    Rows<T> values) {
  int rows = members.size(0), objectives = rows - 2, capacity = members.size(1);
  int points = capacity + newcomers.size(1);
  require(newcomers.size(0) == rows && objectives > 0);
  T *both = run.scratch<T>(rows * points), *toll = run.scratch<T>(points);
  for (int k = 0; k < rows; ++k)
    std::copy_n(newcomers[k].data, points - capacity,
                std::copy_n(members[k].data, capacity, both + k * points));
  require(!has_nan(both, rows * points) && least_of(both, rows * points) > -infinity<T>);
  require(least_of(both + objectives * points, points) >= 0);
  for (int i = 0; i < points; ++i) toll[i] = both[objectives * points + i] ? infinity<T> : 0;
  for (int k = 0; k < rows; ++k)
    for (int i = 0; i < points; ++i) both[k * points + i] += toll[i];

  T *scaled = run.scratch<T>(objectives * points), *mixed = run.scratch<T>(objectives * points);
  T* sum = run.filled<T>(points, 0);
  for (int k = 0; k < objectives; ++k) {
    const T *f = both + k * points, *old = members[k].data;
    T best = least_of(f, points), extent = positive_or(worst_of(f, points) - best, T(1));
    extent = positive_or(worst_of(old, capacity) - least_of(old, capacity), extent);
    for (int i = 0; i < points; ++i) {
      T share = (f[i] - best) / extent;
      scaled[k * points + i] = share == share ? share : infinity<T>;
      sum[i] += at_most(scaled[k * points + i], T(most_traded));
    }
  }
  for (int k = 0; k < objectives; ++k)
    for (int i = 0; i < points; ++i)
      mixed[k * points + i] = scaled[k * points + i] + T(trade_off) * sum[i];

  Ranker<T> ranker(run, objectives, points, [&](int k) { return mixed + k * points; });
  int *order = all_points(run, points), *rest = run.scratch<int>(points), found = 0, left = 0;
  bool* is_front = run.scratch<bool>(points);
  ranker.sort_lexically(order, points);
  ranker.mark_first_front(order, points, is_front);
  for (int i = 0; i < points; ++i) {
    order[found] = rest[left] = order[i];
    found += is_front[i], left += !is_front[i];
  }
  std::copy_n(rest, left, order + found);
  if (found > capacity)
    thin(run, scaled, objectives, points, order, found, capacity, reach, T(lag), by_energy);
  std::copy_n(order, capacity, chosen.data);
  for (int k = 0; k < rows; ++k)
    for (int i = 0; i < capacity; ++i)
      values[k][i] = i < found ? both[k * points + order[i]] : infinity<T>;
}

}  // namespace kernels

KERNEL(choose_members)
