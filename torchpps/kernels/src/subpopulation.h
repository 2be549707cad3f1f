// How pps-auto's subpopulations scale and credit their offspring, before and after `replacements`.
#pragma once

#include "bookkeeping.h"

namespace kernels {

template <class T>
void normalize_subpopulation(Run& run, Rows<T> members, Rows<T> children, Rows<T> known_best,
                  Rows<T> known_worst, Row<T> epsilon, Rows<T> offsets, Row<T> penalty,
                  Rows<T> ideal) {
  constexpr T kFarthest = 1e9, kLeastScale = 0.02, kLeastKnownScale = 0.5, kShift = 0.025;
  constexpr double kMixing = 0.02;
  Index objectives = members.size(0) - 2, size = members.size(1), count = children.size(1);
  Index points = size + count;
  require(children.size(0) == members.size(0)), known_best.expect(objectives, 1);
  known_worst.expect(objectives, 1), epsilon.expect(1);
  auto join = [&](Index k, T* into) {
    return std::copy_n(children[k].data, count, std::copy_n(members[k].data, size, into)) - points;
  };
  join(objectives + 1, penalty.data);
  for (Index i = 0; i < points; ++i) penalty[i] = penalty[i] > epsilon[0] ? penalty[i] : 0;
  T *sum = run.filled<T>(points, 0), *feasible = run.scratch<T>(count);
  Sorter<Key<T>> sorter(run, size);
  for (Index k = 0; k < objectives; ++k) {
    T* f = join(k, offsets[k].data);
    for (Index i = 0; i < count; ++i) feasible[i] = penalty[size + i] == 0 ? f[size + i] : infinity<T>;
    T best = ideal[k][0] = std::min({known_best[k][0], least_of(f, size), least_of(feasible, count)});
    T scale = std::max(robust_scale_of(run, sorter, members[k], best),
                       kLeastScale * (worst_of(f, size) - best));
    scale = std::max(scale, kLeastKnownScale * (known_worst[k][0] - best));
    for (Index i = 0; i < points; ++i) {
      T offset = (f[i] - best) / scale;
      sum[i] += f[i] = offset < kFarthest ? at_least(offset, T(0)) : kFarthest;
    }
  }
  for (Index k = 0; k < objectives; ++k) {
    T* f = offsets[k].data;
    for (Index i = 0; i < points; ++i) f[i] += T(kMixing / objectives) * sum[i] + kShift;
  }
}

template <class T>
void credit_offspring(Run& run, Rows<T> offsets, Row<T> penalty, Shared<T, 2> inverse, Row<Index> home,
                Row<Index> holders, double slack, Row<T> fitness, Row<T> gain,
                Row<bool> is_promising) {
  Index size = holders.size(), count = home.size();
  offsets.expect(inverse.size(0), size + count), require(inverse.size(1) == size);
  require_below(holders, size + count), require_below(home, size);
  auto value = [&](Index point, Index weight) {
    T most = -infinity<T>;
    for (Index k = 0; k < offsets.size(0); ++k)
      most = std::max(most, offsets[k][point] * inverse[k][weight]);
    return most;
  };
  T* old = run.scratch<T>(size);
  std::fill_n(gain.data, count, 0);
  for (Index i = 0; i < size; ++i) {
    Index holder = holders[i];
    T now = old[i] = value(i, i);
    if (holder != i) {
      now = value(holder, i);
      T left = penalty[i] > 0 ? penalty[holder] / penalty[i] : now / old[i];
      if (left < 1 && holder >= size) gain[holder - size] += 1 - left;
    }
    fitness[i] = penalty[holder] > 0 ? penalty[holder] : -(1 / now);
  }
  for (Index c = 0; c < count; ++c)
    is_promising[c] = (value(size + c, home[c]) < old[home[c]] * T(1 + slack)) | (penalty[home[c]] > 0);
}

}  // namespace kernels

KERNEL(normalize_subpopulation)
KERNEL(credit_offspring)
