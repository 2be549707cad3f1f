// Copies of points, and what each generation measures of them.
#pragma once

#include "sorting.h"

namespace kernels {

template <class T>
void checked_values(Run& run, Rows<T> f, Row<T> violation, Row<T> penalty, Rows<T> values,
                    Shared<Index, 1> invalid) {
  Index points = f.size(0), objectives = f.size(1), count = 0;
  violation.expect(points), penalty.expect(points);
  for (Index k = 0; k < objectives; ++k) {
    T* row = values[k].data;
    for (Index i = 0; i < points; ++i) row[i] = f[i][k];
  }
  std::copy_n(violation.data, points, values[objectives].data);
  std::copy_n(penalty.data, points, values[objectives + 1].data);
  T* nan_if_invalid = run.filled<T>(points, 0);
  for (Index k = 0; k < objectives + 2; ++k) {
    const T* row = values[k].data;
    for (Index i = 0; i < points; ++i) nan_if_invalid[i] += row[i] - row[i];
  }
  for (Index k = 0; k < objectives + 2; ++k) {
    T* row = values[k].data;
    for (Index i = 0; i < points; ++i) row[i] = nan_if_invalid[i] == 0 ? row[i] + 0 : infinity<T>;
  }
  for (Index i = 0; i < points; ++i) count += nan_if_invalid[i] != 0;
  invalid[run.number] = count;
}

template <class T> void sum_columns(Run&, Rows<T> values, Row<T> sums) {
  Index columns = values.size(1);
  if (columns == 3 && values.strides[0] == 3) {  // With a known stride the loop vectorizes.
    const T* row = values.data;
    for (Index i = 0; i < values.size(0); ++i, row += 3) sums[i] = 0 + row[0] + row[1] + row[2];
    return;
  }
  for (Index i = 0; i < values.size(0); ++i) {
    T sum = 0;
    for (Index j = 0; j < columns; ++j) sum += values[i][j];
    sums[i] = sum;
  }
}

template <class T>
void violations(Run& run, Rows<T> given, Index equalities, double tolerance, Rows<T> each,
                Row<T> total) {
  Index points = given.size(0), columns = given.size(1);
  auto violation = [](T value) { return value != value ? infinity<T> : at_least(value, T(0)); };
  if (!equalities && given.strides[0] == columns) {
    for (Index i = 0; i < points * columns; ++i) each.data[i] = violation(given.data[i]);
  } else {
    for (Index i = 0; i < points; ++i)
      for (Index j = 0; j < columns; ++j)
        each[i][j] = violation(j < columns - equalities ? given[i][j]
                                                        : std::abs(given[i][j]) - T(tolerance));
  }
  if (columns <= 3) sum_columns(run, each, total);
}

template <class T>
void unweighted_values(Run& run, Rows<T> f, Rows<T> given, Index equalities, double tolerance,
                       Rows<T> values, Shared<Index, 1> invalid) {
  Index points = given.size(0), columns = given.size(1);
  const Index strides[] = {columns, 1};
  Rows<T> each{{run.scratch<T>(points * columns), given.sizes, strides}};
  Row<T> total{{run.scratch<T>(points), given.sizes, strides + 1}};
  violations<T>(run, given, equalities, tolerance, each, total);
  checked_values<T>(run, f, total, total, values, invalid);
}

template <class T>
void copy_rows(View<T, 2> first, View<T, 2> second, View<Index, 1> index, View<T, 2> taken) {
  Index split = first.size(0), width = first.size(1), count = index.size();
  require(second.size(1) == width);
  if (!width) return;
  const T* starts[] = {first.data, second.data};
  const Index strides[] = {first.strides[0], second.strides[0]}, skipped[] = {0, split};
  auto source = [&](Index i) {
    bool later = index[i] >= split;
    return starts[later] + (index[i] - skipped[later]) * strides[later];
  };
  auto each_row = [&](auto copy) {
    for (Index i = 0; i < count; ++i) copy(source(i), taken.data + i * width);
  };
  // For a row of a few constraints, a loop would cost more than the copy.
  if (width == 1) return each_row([](const T* from, T* to) { *to = *from; });
  if (width <= 4)
    return each_row([width](const T* from, T* to) {
      std::memcpy(to, from, 2 * sizeof(T));
      std::memcpy(to + width - 2, from + width - 2, 2 * sizeof(T));
    });
  for (Index i = 0; i < count; ++i) {
    constexpr Index kRowsAhead = 16;
    if (i + kRowsAhead < count) {
      prefetch(source(i + kRowsAhead), width);
      prefetch(taken.data + (i + kRowsAhead) * width, width);
    }
    copy_row(source(i), width, taken.data + i * width);
  }
}

inline void require_below(View<Index, 1> index, Index limit) {
  std::uint64_t outside = 0, last = limit - 1;  // Unsigned, so that no index can overflow.
  for (Index i = 0; i < index.size(); ++i) outside |= index[i] | (last - index[i]);
  require(!(outside >> 63));
}

template <class T> void take_rows(Run&, Rows<T> x, Row<Index> index, Rows<T> taken) {
  require_below(index, x.size(0));
  copy_rows<T>(x, x, index, taken);
}

template <class T>
void take_from(Run& run, Rows<T> x, Rows<T> values, Rows<T> constraints, Rows<T> extras,
               Rows<T> more_x, Rows<T> more_values, Rows<T> more_constraints, Rows<T> more_extras,
               Row<Index> index, Rows<T> new_x, Rows<T> new_values, Rows<T> new_constraints,
               Rows<T> new_extras) {
  Index split = x.size(0), more = more_x.size(0), count = index.size();
  require(values.size(1) == split && constraints.size(0) == split && extras.size(0) == split);
  require(more_constraints.size(0) == more && more_extras.size(0) == more);
  more_values.expect(values.size(0), more);
  require_below(index, split + more);
  copy_rows<T>(x, more_x, index, new_x);
  copy_rows<T>(constraints, more_constraints, index, new_constraints);
  copy_rows<T>(extras, more_extras, index, new_extras);
  T* both = run.scratch<T>(split + more);
  for (Index k = 0; k < values.size(0); ++k) {
    std::copy_n(more_values[k].data, more, std::copy_n(values[k].data, split, both));
    T* row = new_values[k].data;
    for (Index i = 0; i < count; ++i) row[i] = both[index[i]];
  }
}

// `count` rows of both sets' values from row `first` on, side by side.
template <class T> Rows<T> joined(Run& run, Rows<T> one, Rows<T> other, Index first, Index count) {
  require(one.size() == other.size());
  Rows<T> both = run.rows<T>(count, one.size(1) + other.size(1));
  for (Index k = 0; k < count; ++k)
    std::copy_n(other[first + k].data, other.size(1), std::copy_n(one[first + k].data, one.size(1), both[k].data));
  return both;
}

template <class T> T checked_worst(View<T, 1> f) {
  require(f.size() > 0 && !has_nan(f.data, f.size()) && least_of(f.data, f.size()) > -infinity<T>);
  return worst_of(f.data, f.size());
}

template <class T> void worst(Run&, Rows<T> f, Rows<T> greatest) {
  for (Index k = 0; k < f.size(0); ++k) greatest[k][0] = checked_worst(f[k]);
}

template <class T> T robust_scale_of(Run& run, Sorter<Key<T>>& sorter, View<T, 1> f, T ideal) {
  int points = f.size(), rank = std::max(1, int(std::nearbyint(0.9 * points)));
  T whole = positive_or(checked_worst(f) - ideal, T(1));
  const Key<T>* keys = keys_of(run, f.data, points);
  T percentile = f[std::find(keys, keys + points, sorter.kth(keys, points, rank - 1)) - keys];
  return positive_or(percentile - ideal, whole);
}

template <class T> void robust_scale(Run& run, Rows<T> f, Rows<T> ideal, Rows<T> scale) {
  ideal.expect(f.size(0), 1);
  Sorter<Key<T>> sorter(run, f.size(1));
  for (Index k = 0; k < f.size(0); ++k) scale[k][0] = robust_scale_of(run, sorter, f[k], ideal[k][0]);
}

// The trails are (runs, window, objectives, 2).
template <class T>
void track_change(Run& run, Shared<T, 4> trails, Rows<T> ideal, Rows<T> nadir,
                  Index relative_to_range, Row<T> rate, Shared<T, 4> longer) {
  Index window = trails.size(1), width = 2 * trails.size(2);
  ideal.expect(width / 2, 1), nadir.expect(width / 2, 1);
  require(run.number < trails.size(0) && trails.strides[1] == width && trails.strides[2] == 2);
  const T* trail = trails[run.number].data;
  T* newest = std::copy_n(trail + width, (window - 1) * width, longer[run.number].data);
  rate[0] = 0;
  for (Index j = 0; j < width; ++j) {
    T corner = newest[j] = (j % 2 ? nadir : ideal)[j / 2][0], old = trail[j];
    T size = relative_to_range ? positive_or(nadir[j / 2][0] - ideal[j / 2][0], T(1))
                               : at_least(std::abs(old), T(1e-6));
    T change = std::abs(corner - old) / size;
    rate[0] = std::max(rate[0], change < infinity<T> ? change : 1);
  }
}

template <class T> void relaxed(Run&, Row<T> violation, Row<T> epsilon, Row<T> left) {
  epsilon.expect(1);
  T allowed = epsilon[0];
  for (Index i = 0; i < violation.size(); ++i)
    left[i] = violation[i] * (violation[i] - allowed > 0 ? T(1) : T(0));
}

}  // namespace kernels

KERNEL(checked_values)
KERNEL(sum_columns)
KERNEL(violations)
KERNEL(unweighted_values)
KERNEL(take_rows)
KERNEL(take_from)
KERNEL(worst)
KERNEL(robust_scale)
KERNEL(track_change)
KERNEL(relaxed)
