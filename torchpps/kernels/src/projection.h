// Projection onto local linear models. Sums run in order and in double, as `ordered_sum` does.
#pragma once

#include <numeric>

#include "bookkeeping.h"
#include "operators.h"

namespace kernels {

constexpr int kDoublings = 8;
constexpr double kSettled = 1e-9, kFlat = 0.01, kLeastRelief = 1e-4, kLeastCost = 0.01;

typedef double Wide __attribute__((vector_size(32)));
// One instruction, where GCC makes four of `__builtin_convertvector`.
template <class Four> Wide widened(Four four) { return Wide{four[0], four[1], four[2], four[3]}; }

// Weighted sums of a table's rows, in which all columns advance together.
template <class T> class Table {
 public:
  Table() = default;
  template <class At> Table(Run& run, Index rows, Index columns, At at)
      : rows_(rows), width_((columns + 7) / 8 * 8), values_(run.filled<T>(rows * width_, 0)),
        used_(run.scratch<int>(rows)) {
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < columns; ++j) values_[i * width_ + j] = at(i, j);
  }
  explicit operator bool() const { return values_; }

  void combine(const T* weights, T* sums) const {
    typedef T Four __attribute__((vector_size(4 * sizeof(T))));
    int count = 0;
    for (int i = 0; i < rows_; ++i) used_[count] = i, count += weights[i] != 0;
    for (Index j = 0; j < width_; j += 8) {
      Wide totals[2] = {};
      Four four;
      for (int n = 0; n < count; ++n)
        for (int half = 0; half < 2; ++half) {
          std::memcpy(&four, values_ + used_[n] * width_ + j + 4 * half, sizeof four);
          totals[half] += widened(four * weights[used_[n]]);
        }
      for (int half = 0; half < 2; ++half) {
        four = __builtin_convertvector(totals[half], Four);
        std::memcpy(sums + j + 4 * half, &four, sizeof four);
      }
    }
  }

 private:
  Index rows_ = 0, width_ = 0;
  T* values_ = nullptr;
  int* used_ = nullptr;
};

// A model's normals, by row and by variable. Each is laid out when a point first needs it.
template <class T> class Normals {
 public:
  struct Both {
    Table<T> by_row, by_variable;
  };
  Normals(Run& run, View<T, 2> normals, Index rows)
      : run_(run), normals_(normals), rows_(rows), models_(normals.size(0) / rows),
        tables_(run.filled(models_, Both{})) {}

  const Both& of(Index model) {
    require(0 <= model && model < models_);
    auto at = [&](Index i, Index j) { return normals_[model * rows_ + i][j]; };
    Index variables = normals_.size(1);
    if (!tables_[model].by_row)
      tables_[model] = {Table<T>(run_, rows_, variables, at),
                        Table<T>(run_, variables, rows_, [&](Index j, Index i) { return at(i, j); })};
    return tables_[model];
  }

 private:
  Run& run_;
  View<T, 2> normals_;
  Index rows_, models_;
  Both* tables_;
};

// One point at a time, as `project` and `_line_search` describe it.
template <class T> class Projector {
 public:
  T *free, *low, *high;

  Projector(Run& run, Index variables, Index rows) : n_(variables), rows_(rows) {
    for (T** each : {&free, &low, &high, &step_, &shift_}) *each = run.filled<T>(n_ + 8, 0);
    for (T** each : {&value_, &multiplier_, &slope_, &last_slope_, &heading_, &residual_, &room_})
      *each = run.scratch<T>(rows + 8);
  }

  // Whether `free` has moved.
  bool climb(const typename Normals<T>::Both& normals, const T* value, const T* least,
             const T* most, T margin, Index turns) {
    for (Index i = 0; i < rows_; ++i) multiplier_[i] = last_slope_[i] = heading_[i] = 0;
    auto allowed = [&](Index i, T direction) {
      bool up = direction > 0;
      return (up & (multiplier_[i] < most[i])) | (!up & (multiplier_[i] > least[i])) ? direction : 0;
    };
    T size = 0, last_size = 1, settled = 0;
    for (Index turn = 0; turn < turns; ++turn, last_size = size) {
      across<T>(n_, [&](auto load, auto store) { store(step_, clip(load(free), load(low), load(high))); });
      normals.by_variable.combine(step_, residual_);
      for (Index i = 0; !turn && i < rows_; ++i)
        value_[i] = value[i] + margin * (least[i] < 0 ? 0 : at_least(value[i] + residual_[i], T(0)));
      for (Index i = 0; i < rows_; ++i) slope_[i] = allowed(i, residual_[i] += value_[i]);
      size = ordered_sum<T>(rows_, [&](Index i) { return slope_[i] * slope_[i]; });
      if (!turn) settled = size * T(kSettled);
      if (!(size > settled)) return turn;

      T turning = ordered_sum<T>(rows_, [&](Index i) { return slope_[i] * (slope_[i] - last_slope_[i]); });
      T memory = at_least(turning / last_size, T(0)), reach = infinity<T>;
      for (Index i = 0; i < rows_; ++i)
        heading_[i] = allowed(i, slope_[i] + memory * heading_[i]), last_slope_[i] = slope_[i];
      T rise = ordered_sum<T>(rows_, [&](Index i) { return heading_[i] * residual_[i]; });
      if (!(rise > 0)) std::copy_n(slope_, rows_, heading_), rise = size;
      normals.by_row.combine(heading_, shift_);
      auto limit = [&](Index i) { return heading_[i] > 0 ? most[i] : least[i]; };
      for (Index i = 0; i < rows_; ++i) {
        room_[i] = heading_[i] ? (limit(i) - multiplier_[i]) / heading_[i] : infinity<T>;
        reach = std::min(reach, room_[i]);
      }
      T length = line_search(rise, reach);
      for (Index i = 0; i < rows_; ++i)
        multiplier_[i] = length >= room_[i] ? limit(i) : multiplier_[i] + length * heading_[i];
      for (Index j = 0; j < n_; ++j) free[j] -= length * shift_[j];
    }
    return true;
  }

 private:
  Index n_, rows_;
  T *step_, *shift_, *value_, *multiplier_, *slope_, *last_slope_, *heading_, *residual_, *room_;

  // As `_interleaved_sum` adds.
  template <class Term> T sum(Term term) {
    typedef T Four __attribute__((vector_size(4 * sizeof(T))));
    Wide parts[2] = {};
    for (Index j = 0; j < n_; j += 8)
      for (int half = 0; half < 2; ++half) {
        auto load = [at = j + 4 * half](const T* from) {
          Four four;
          return std::memcpy(&four, from + at, sizeof four), four;
        };
        parts[half] += widened(term(load));
      }
    return ordered_sum<T>(8, [&](Index lane) { return parts[lane / 4][lane % 4]; });
  }

  T line_search(T rise, T reach) {
    T guess = rise / sum([&](auto load) {
      auto shift = load(shift_), own = load(free);
      auto may_move = ((shift > 0) & (own > load(low))) | ((shift < 0) & (own < load(high)));
      return may_move ? shift * shift : decltype(shift){};
    });
    T before = 0, rise_before = rise;
    for (int doubling = 0;; ++doubling, guess *= 2) {
      T length = at_most(guess, reach);
      T rise_there = rise + sum([&](auto load) {
        auto there = clip(load(free) - length * load(shift_), load(low), load(high));
        return load(shift_) * (there - load(step_));
      });
      if (rise_there < 0) return before + (length - before) * (rise_before / (rise_before - rise_there));
      if (!(rise_there > T(kFlat) * rise && length < reach) || doubling == kDoublings - 1) return length;
      before = length, rise_before = rise_there;
    }
  }
};

template <class T>
void project(Run& run, Rows<T> x, Rows<T> bases, Rows<T> scale, Rows<T> lower, Rows<T> upper,
             Rows<T> span, Rows<T> normals, Row<Index> model, Rows<T> value, Rows<T> least,
             Rows<T> most, Row<T> margin, Index turns, Rows<T> moved) {
  Index n = x.size(1), rows = value.size(1);
  bases.expect(x.size(0), n), normals.expect(scale.size(0) * rows, n);
  Box<T> box(lower, upper, span, n);
  Normals<T> all(run, normals, rows);
  Projector<T> projector(run, n, rows);
  T* start = run.scratch<T>(n);
  for (Index point = 0; point < x.size(0); ++point) {
    const T *own = x[point].data, *base = bases[point].data;
    T* result = moved[point].data;
    copy_row(own, n, result);
    if (worst_of(most[point].data, rows) <= 0) continue;
    const auto& tables = all.of(model[point]);
    const T* unit = scale[model[point]].data;
    across<T>(n, [&](auto load, auto store) {
      auto step = (load(own) - load(base)) / load(unit);
      store(start, step), store(projector.free, step);
      store(projector.low, load(box.span) > 0 ? (load(box.lower) - load(base)) / load(unit) : step);
      store(projector.high, load(box.span) > 0 ? (load(box.upper) - load(base)) / load(unit) : step);
    });
    if (!projector.climb(tables, value[point].data, least[point].data, most[point].data,
                         margin[point], turns))
      continue;
    across<T>(n, [&](auto load, auto store) {
      auto there = load(base) + load(projector.free) * load(unit);
      store(result, (load(projector.free) != load(start)) & (there - there == 0) ? there : load(own));
    });
  }
}

// Finds the nearest of the models' centres. They lie side by side, so that their sums advance together.
template <class T> class Centres {
 public:
  Centres(Run& run, Rows<T> centres, Rows<T> scales)
      : n_(centres.size(1)), count_(centres.size(0)), centre_(run.filled<T>(n_ * kMost, 0)),
        weight_(run.filled<T>(n_ * kMost, 0)) {
    require(count_ <= kMost), scales.expect(count_, n_);
    for (Index k = 0; k < count_; ++k)
      for (Index j = 0; j < n_; ++j)
        centre_[j * kMost + k] = centres[k][j], weight_[j * kMost + k] = 1 / scales[k][j];
  }

  Index nearest(const T* x) const {
    typedef T Four __attribute__((vector_size(4 * sizeof(T))));
    Wide sums[2] = {};
    for (Index j = 0; j < n_; ++j)
      for (int half = 0; half < 2; ++half) {
        Four there, factor;
        std::memcpy(&there, centre_ + j * kMost + 4 * half, sizeof there);
        std::memcpy(&factor, weight_ + j * kMost + 4 * half, sizeof factor);
        Four gap = (x[j] - there) * factor;
        sums[half] += widened(gap * gap);
      }
    T far[kMost];
    for (int lane = 0; lane < kMost; ++lane) far[lane] = sums[lane / 4][lane % 4];
    return std::min_element(far, far + count_) - far;
  }

 private:
  static constexpr int kMost = 8;
  Index n_, count_;
  T *centre_, *weight_;
};

template <class T>
void linearize(Run& run, Rows<T> x, Rows<T> constraints, Rows<Index> goals, Row<Index> tries,
               Row<Index> key, Shared<T, 2> table, Rows<bool> is_suspected, Rows<T> intercepts,
               Rows<T> jacobian, Rows<T> centres, Rows<T> scales, Rows<T> owns, Rows<T> mixing,
               Rows<T> bases, Rows<T> knowns, Row<T> margin, Row<Index> model, Rows<T> values,
               Rows<T> leasts, Rows<T> mosts) {
  constexpr T kLargestMultiplier = 1e3, kMultiplierDoublings = 7, kMostConcession = 2;
  constexpr T kFirstMargin = 0.003, kCorrectionMargin = 0.1, kInside = sizeof(T) == 4 ? 4e-6 : 1e-10;
  Index size = model.size(), n = x.size(1), rows = owns.size(1), equalities = mixing.size(1);
  Index count = constraints.size(1), objectives = rows - count;
  goals.expect(3, size), tries.expect(size), jacobian.expect(rows, n), centres.expect(owns.size(0), n);
  take_rows(run, x, Row<Index>{goals[0]}, bases), take_rows(run, constraints, Row<Index>{goals[0]}, knowns);
  Rows<T> u = Uniforms<T>{run, key_of_stream(key, kDescent)}(size, objectives + 2);
  Centres<T> all(run, centres, scales);
  for (Index point = 0; point < size; ++point) {
    const Traits<T>& traits = Traits<T>::of(table, goals[1][point]);
    bool enforces = goals[2][point], corrects = tries[point] > 0;
    const T *base = bases[point].data, *draws = u[point].data;
    model[point] = enforces || traits.descends ? all.nearest(base) : 0;
    margin[point] = corrects ? kCorrectionMargin : kFirstMargin;
    const T* own = owns[model[point]].data;
    T *value = values[point].data, *least = leasts[point].data, *most = mosts[point].data;
    T *known = knowns[point].data, length = 0;
    if (traits.descends && !corrects) length = rough_exp2(traits.descent_start + draws[0] * traits.descent_doublings);
    T concession = (objectives > 1 ? kMostConcession : 0) * at_least(2 * draws[1] - 1, T(0));
    T multiplier = length ? rough_exp2(kMultiplierDoublings * draws[1]) : 0;
    for (Index k = 0; k < objectives; ++k) {
      T gain = draws[2 + k];
      value[k] = length * (gain - concession * (1 - gain));
      least[k] = 0, most[k] = length * gain * multiplier * (own[k] > 0);
    }
    for (Index c = 0; c < count; ++c) {
      T* slope = jacobian[objectives + c].data;
      if (known[c] == 0 && is_suspected[c][0])
        known[c] = at_most(finite_or_zero(std::inner_product(base, base + n, slope, T(0)) + intercepts[c][0]), T(0));
      known[c] = finite_or_zero(known[c]);
    }
    for (Index i = objectives; i < rows; ++i) {
      const T *shares = mixing[model[point] * rows + i].data, *equal = known + count - equalities;
      bool is_equality = i >= rows - equalities;
      value[i] = known[i - objectives] * own[i] +
                 ordered_sum<T>(equalities, [&](Index e) { return shares[e] * equal[e]; }) +
                 (is_equality ? 0 : kInside);
      most[i] = kLargestMultiplier * enforces * (own[i] > 0);
      least[i] = -most[i] * is_equality;
    }
  }
}

template <class T>
void repair(Run& run, Rows<T> x, Rows<T> wanted, Rows<T> base, Rows<T> lower, Rows<T> upper,
            Rows<T> normals, Row<Index> model, Rows<T> values, Rows<T> leasts, Rows<T> mosts,
            Index turns, Rows<T> mended) {
  Index n = x.size(1), rows = values.size(1);
  wanted.expect(x.size(0), n), base.expect(x.size(0), n), require(normals.size(1) == n);
  Normals<T> all(run, normals, rows);
  T *step = run.scratch<T>(n), *residual = run.scratch<T>(rows + 8);
  double* relief = run.scratch<double>(2 * n);
  for (Index point = 0; point < x.size(0); ++point) {
    const T *least = leasts[point].data, *most = mosts[point].data;
    T* own = mended[point].data;
    copy_row(x[point].data, n, own);
    if (worst_of(most, rows) <= 0) continue;
    for (Index j = 0; j < n; ++j) step[j] = own[j] - base[point][j];
    all.of(model[point]).by_variable.combine(step, residual);
    for (Index i = 0; i < rows; ++i) residual[i] += values[point][i];
    auto miss = [&](Index i) { return std::max(residual[i] * most[i], residual[i] * least[i]); };
    auto normal = [&](Index i) { return normals[model[point] * rows + i].data; };

    for (Index turn = 0; turn < turns && ordered_sum<T>(rows, miss) > T(kLeastRelief / 2); ++turn) {
      std::fill_n(relief, 2 * n, 0.0);
      for (Index i = 0; i < rows; ++i) {
        const T* a = normal(i);
        T r = residual[i], now = miss(i), up = most[i], down = least[i];
        for (Index j = 0; up && j < n; ++j) {
          relief[j] += now - std::max((r + a[j]) * up, (r + a[j]) * down);
          relief[n + j] += now - std::max((r - a[j]) * up, (r - a[j]) * down);
        }
      }
      T best = 0;
      Index chosen = -1;
      for (Index move = 0; move < 2 * n; ++move) {
        Index j = move < n ? move : move - n;
        T sign = move < n ? 1 : -1;
        bool has_room = move < n ? own[j] + 1 <= upper[0][j] : own[j] - 1 >= lower[0][j];
        if (!(T(relief[move]) > T(kLeastRelief)) || !has_room) continue;
        T cost = at_least(2 * sign * (own[j] - wanted[point][j]) + 1, T(0)) + T(kLeastCost);
        if (T merit = T(relief[move]) / cost; merit > best) best = merit, chosen = move;
      }
      if (chosen < 0) break;
      T sign = chosen < n ? 1 : -1;
      own[chosen % n] += sign;
      for (Index i = 0; i < rows; ++i) residual[i] += sign * normal(i)[chosen % n];
    }
  }
}

}  // namespace kernels

KERNEL(project)
KERNEL(linearize)
KERNEL(repair)
