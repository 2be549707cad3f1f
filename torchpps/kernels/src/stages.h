// The selection of M2M and the stage of push and pull search, each as one step.
#pragma once

#include "bookkeeping.h"
#include "selection.h"

namespace kernels {

// The objectives and the relaxed penalties of parents and children, from the `values` of both.
template <class T> class Contenders {
 public:
  Rows<T> f;
  Row<T> violation;

  Contenders(Run& run, Rows<T> parents, Rows<T> children, Row<T> epsilon)
      : f(joined(run, parents, children, 0, parents.size() - 2)),
        violation{joined(run, parents, children, parents.size() - 1, 1)[0]}, run_(run), parents_(parents),
        sorter_(run, parents.size(1)) {
    relaxed<T>(run, violation, epsilon, violation);
  }

  void write_offsets(Index k, T ideal, bool normalize, T* into) {
    T *row = f[k].data, origin = at_most(ideal, largest<T>);
    T scale = normalize ? robust_scale_of(run_, sorter_, parents_[k], ideal) : 1;
    for (Index i = 0; i < f.size(1); ++i) into[i] = (row[i] - origin) / scale;
  }

 private:
  Run& run_;
  Rows<T> parents_;
  Sorter<Key<T>> sorter_;
};

template <class T>
void reallocate(Run& run, Rows<T> x, Rows<T> values, Rows<T> constraints, Rows<T> extras,
                Rows<T> more_x, Rows<T> more_values, Rows<T> more_constraints, Rows<T> more_extras,
                Rows<T> ideal, Row<T> epsilon, Index normalize, Shared<T, 3> directions,
                Shared<Index, 1> size_at, Row<T> u_refill, Rows<T> new_x, Rows<T> new_values,
                Rows<T> new_constraints, Rows<T> new_extras) {
  Contenders<T> both(run, values, more_values, epsilon);
  ideal.expect(both.f.size(), 1), size_at.expect(new_x.size()), require(directions.strides[1] == 1);
  Rows<T> offsets = run.rows<T>(both.f.size(), both.f.size(1));
  for (Index k = 0; k < both.f.size(); ++k)
    both.write_offsets(k, ideal[k][0], normalize, offsets[k].data);
  Shared<T, 2> flat{{directions.data, directions.sizes, directions.strides}};
  Row<Index> chosen = run.row<Index>(new_x.size());
  select_by_region<T>(run, both.f, offsets, both.violation, flat, size_at, u_refill, chosen);
  take_from<T>(run, x, values, constraints, extras, more_x, more_values, more_constraints,
               more_extras, chosen, new_x, new_values, new_constraints, new_extras);
}

template <class T>
void box_survivors(Run& run, Rows<T> x, Rows<T> values, Rows<T> constraints, Rows<T> extras,
                   Rows<T> more_x, Rows<T> more_values, Rows<T> more_constraints,
                   Rows<T> more_extras, Row<T> epsilon, Index normalize, double box_size,
                   Rows<T> new_x, Rows<T> new_values, Rows<T> new_constraints, Rows<T> new_extras) {
  Contenders<T> both(run, values, more_values, epsilon);
  for (Index k = 0; k < both.f.size(); ++k) {
    T* row = both.f[k].data;
    if (normalize) both.write_offsets(k, least_of(values[k].data, values.size(1)), true, row);
    for (Index i = 0; i < both.f.size(1); ++i) row[i] /= T(box_size);
  }
  Row<Index> chosen = run.row<Index>(new_x.size());
  select_by_boxes<T>(run, both.f, both.violation, chosen);
  take_from<T>(run, x, values, constraints, extras, more_x, more_values, more_constraints,
               more_extras, chosen, new_x, new_values, new_constraints, new_extras);
}

template <class T>
void next_stage(Run& run, Rows<T> parents, Rows<T> children, Rows<T> ideal, Row<bool> pulling,
                    Row<T> epsilon, Row<T> first_epsilon, Shared<T, 4> trail, Shared<T, 0> decay,
                    Index normalize, double threshold, double alpha, double tau,
                    Rows<T> new_ideal, Row<bool> new_pulling, Row<T> new_epsilon,
                    Row<T> new_first, Row<T> rate, Shared<T, 4> longer) {
  Index objectives = parents.size(0) - 2, size = parents.size(1), missing = 0;
  require(children.size(0) == parents.size(0)), ideal.expect(objectives, 1);
  Rows<T> nadir = run.rows<T>(objectives, 1);
  for (Index k = 0; k < objectives; ++k) {
    new_ideal[k][0] = std::min(ideal[k][0], least_of(children[k].data, children.size(1)));
    nadir[k][0] = checked_worst(parents[k]);
  }
  track_change<T>(run, trail, new_ideal, nadir, normalize, rate, longer);

  const T* penalty = parents[objectives + 1].data;
  for (Index i = 0; i < size; ++i) missing += penalty[i] > 0;
  T ceiling = *decay.data;
  bool is_scarce = 1 - T(missing) / T(size) < T(alpha), has_ended = ceiling == 0;
  T following = is_scarce ? T(1 - tau) * epsilon[0] : first_epsilon[0] * ceiling;
  new_pulling[0] = pulling[0] || rate[0] <= T(threshold) || has_ended;
  new_first[0] = pulling[0] ? first_epsilon[0] : at_least(worst_of(penalty, size), T(0));
  T allowed = has_ended ? 0 : pulling[0] ? following : new_first[0];
  new_epsilon[0] = new_pulling[0] ? allowed : epsilon[0];
}

}  // namespace kernels

KERNEL(reallocate)
KERNEL(box_survivors)
KERNEL(next_stage)
