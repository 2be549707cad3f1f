// The selection of M2M and the stage of push and pull search, each as one step.
#pragma once

#include "bookkeeping.h"
#include "selection.h"

namespace kernels {

template <class T>
void reallocate(Run& run, Rows<T> parents, Rows<T> children, Rows<T> ideal, Row<T> epsilon,
                Index normalize, Shared<T, 3> directions, Shared<Index, 1> size_at,
                Row<T> u_refill, Row<Index> chosen) {
  Index objectives = parents.size(0) - 2, size = parents.size(1), points = size + children.size(1);
  require(children.size(0) == parents.size(0)), ideal.expect(objectives, 1), epsilon.expect(1);
  const Index sizes[] = {objectives, points}, strides[] = {points, 1};
  Rows<T> f{{run.scratch<T>(objectives * points), sizes, strides}};
  Rows<T> offsets{{run.scratch<T>(objectives * points), sizes, strides}};
  Row<T> violation{{run.scratch<T>(points), sizes + 1, strides + 1}};
  auto join = [&](Index k, T* into) {
    std::copy_n(children[k].data, points - size, std::copy_n(parents[k].data, size, into));
  };
  join(objectives + 1, violation.data);
  relaxed<T>(run, violation, epsilon, violation);
  Sorter<Key<T>> sorter(run, size);
  for (Index k = 0; k < objectives; ++k) {
    T *row = f[k].data, *offset = offsets[k].data, origin = at_most(ideal[k][0], largest<T>);
    T scale = normalize ? robust_scale_of(run, sorter, parents[k], ideal[k][0]) : 1;
    join(k, row);
    for (Index i = 0; i < points; ++i) offset[i] = (row[i] - origin) / scale;
  }
  require(directions.strides[1] == 1);
  Shared<T, 2> flat{{directions.data, directions.sizes, directions.strides}};
  select_by_region<T>(run, f, offsets, violation, flat, size_at, u_refill, chosen);
}

template <class T>
void improved_stage(Run& run, Rows<T> parents, Rows<T> children, Rows<T> ideal, Row<bool> pulling,
                    Row<T> epsilon, Row<T> first_epsilon, Shared<T, 4> trail, double ceiling,
                    Index normalize, double threshold, double alpha, double shrinkage,
                    Rows<T> new_ideal, Row<bool> new_pulling, Row<T> new_epsilon,
                    Row<T> new_first, Row<T> rate, Shared<T, 4> longer) {
  Index objectives = parents.size(0) - 2, size = parents.size(1), missing = 0;
  require(children.size(0) == parents.size(0)), ideal.expect(objectives, 1);
  const Index sizes[] = {objectives, 1}, strides[] = {1, 1};
  Rows<T> nadir{{run.scratch<T>(objectives), sizes, strides}};
  for (Index k = 0; k < objectives; ++k) {
    new_ideal[k][0] = std::min(ideal[k][0], least_of(children[k].data, children.size(1)));
    nadir[k][0] = checked_worst(parents[k]);
  }
  track_change<T>(run, trail, new_ideal, nadir, normalize, rate, longer);

  const T* penalty = parents[objectives + 1].data;
  for (Index i = 0; i < size; ++i) missing += penalty[i] > 0;
  bool is_scarce = 1 - T(missing) / T(size) < T(alpha), has_ended = T(ceiling) == 0;
  T following = is_scarce ? T(shrinkage) * epsilon[0] : first_epsilon[0] * T(ceiling);
  new_pulling[0] = pulling[0] || rate[0] <= T(threshold) || has_ended;
  new_first[0] = pulling[0] ? first_epsilon[0] : at_least(worst_of(penalty, size), T(0));
  T allowed = has_ended ? 0 : pulling[0] ? following : new_first[0];
  new_epsilon[0] = new_pulling[0] ? allowed : epsilon[0];
}

}  // namespace kernels

KERNEL(reallocate)
KERNEL(improved_stage)
