// The selection in pps-auto's two subpopulations, and the push stage.
#pragma once

#include "bookkeeping.h"
#include "replacement.h"
#include "slots.h"

namespace kernels {

// A violation up to `epsilon` counts as 0. `ideal` holds the known best values, and is updated.
template <class T>
void normalize(Run& run, Rows<T> members, Row<T> penalty, T epsilon, const T* known_worst, T* ideal,
               Rows<T> offsets) {
  constexpr T kFarthest = 1e9, kLeastScale = 0.02, kLeastKnownScale = 0.5, kShift = 0.025;
  constexpr double kMixing = 0.02;
  Index objectives = offsets.size(0), size = members.size(1), points = 2 * size;
  for (Index i = 0; i < points; ++i) penalty[i] = penalty[i] > epsilon ? penalty[i] : 0;
  T *sum = run.filled<T>(points, 0), *feasible = run.scratch<T>(size);
  Sorter<Key<T>> sorter(run, size);
  for (Index k = 0; k < objectives; ++k) {
    T* f = offsets[k].data;
    for (Index i = 0; i < size; ++i) feasible[i] = penalty[size + i] == 0 ? f[size + i] : infinity<T>;
    T best = ideal[k] = std::min({ideal[k], least_of(f, size), least_of(feasible, size)});
    T scale = std::max(robust_scale_of(run, sorter, members[k], best),
                       kLeastScale * (worst_of(f, size) - best));
    scale = std::max(scale, kLeastKnownScale * (known_worst[k] - best));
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
                      Row<Index> holders, double slack, T* fitness, Row<T> gain, bool* is_promising) {
  Index size = holders.size();
  auto value = [&](Index point, Index weight) {
    T most = -infinity<T>;
    for (Index k = 0; k < offsets.size(0); ++k)
      most = std::max(most, offsets[k][point] * inverse[k][weight]);
    return most;
  };
  T* old = run.scratch<T>(size);
  std::fill_n(gain.data, size, 0);
  for (Index i = 0; i < size; ++i) {
    Index holder = holders[i];
    T now = old[i] = value(i, i);
    if (holder != i) {
      now = value(holder, i);
      T left = penalty[i] > 0 ? penalty[holder] / penalty[i] : now / old[i];
      if (left < 1) gain[holder - size] += 1 - left;
    }
    fitness[i] = penalty[holder] > 0 ? penalty[holder] : -(1 / now);
  }
  for (Index c = 0; is_promising && c < size; ++c)
    is_promising[c] = (value(size + c, home[c]) < old[home[c]] * T(1 + slack)) | (penalty[home[c]] > 0);
}

// Updates `epsilon` and the generations that are `left` of the pull, as push_stage.py does.
template <class T> void push_or_pull(T age, Index generations, T improvement, T largest_violation, T& epsilon, T& left) {
  constexpr T kShortestPull = 100, kPullPerPush = 4, kLongestPull = 1500, kSettled = 1e-3;
  constexpr double kLatestSwitch = 0.5, kLatestEnd = 0.85, kLongestPush = 800;
  if (left < 0 && (improvement * age < kSettled || age > T(std::min(kLatestSwitch * generations, kLongestPush)))) {
    T length = std::min(kShortestPull + kPullPerPush * age, T(kLatestEnd * generations) - age);
    epsilon = largest_violation, left = clip(std::nearbyint(length), T(1), kLongestPull);
  } else if (left > 0) {
    T ratio = (left - 1) / left, cube = ratio * ratio * ratio;
    epsilon = epsilon * cube * cube, left -= 1;
  }
}

template <class T>
void select_subpopulations(
    Run& run, Rows<T> children, Rows<T> members, Rows<T> archive, Row<Index> archived, Rows<T> explorers,
    Row<Index> own, Row<bool> in_pushed, Row<Index> key, Shared<T, 0> progress, Index generations,
    Shared<T, 2> inverse, Shared<Index, 2> pools, Shared<T, 3> pool_weights, Shared<Index, 1> axis,
    Shared<T, 1> cut, Shared<Index, 1> child, Shared<Index, 1> weight, Index depth, double slack, Index pushes,
    Rows<T> pushed, Rows<T> ideal, Row<T> epsilon, Row<T> pull_left, Row<T> improvement, Row<Index> holders,
    Row<Index> pushed_holders, Rows<T> new_ideal, Row<T> new_epsilon, Row<T> new_left, Row<T> new_improvement,
    Row<T> fitness, Row<T> gain, Row<T> constrained_gain, Row<bool> is_promising) {
  constexpr T kFarBehind = 4, kPushCredit = 1.5, kPullCredit = 0.3;
  constexpr Index kLeastFront = 25;
  Index size = own.size(), objectives = children.size() - 2;
  for (Rows<T> each : {children, members, pushed, explorers}) each.expect(objectives + 2, size);
  require_below(own, size);
  T *best = run.scratch<T>(objectives), *worst = run.scratch<T>(objectives);
  for (Index k = 0; k < objectives; ++k)
    best[k] = least_of(archive[k].data, archive.size(1)), worst[k] = worst_of(archive[k].data, archive.size(1));
  if (T median = explorers[0][size / 2]; objectives == 1 && median < infinity<T>) worst[0] = std::max(worst[0], median);
  Row<T> u_turn{Uniforms<T>{run, key_of_stream(key, kTurns)}(1, size)[0]};
  bool has_front = archived[0] >= std::min(archive.size(1), kLeastFront);

  auto select = [&](Rows<T> held, T allowed, T* known_best, Row<Index> winners, T* merit, Row<T> gained, bool* promising) {
    Rows<T> offsets = joined(run, held, children, 0, objectives);
    Row<T> penalty{joined(run, held, children, objectives + 1, 1)[0]};
    normalize(run, held, penalty, allowed, worst, known_best, offsets);
    Row<Index> home = objectives > 1 ? run.row<Index>(size) : own;
    if (objectives > 1) {
      const Index sizes[] = {objectives, size};
      Rows<T> of_children{{offsets.data + size, sizes, offsets.strides}};
      weight_towards(run, of_children, axis, cut, child, weight, depth, home);
      T* distance = run.filled<T>(2 * size, 0);
      for (Index k = 0; k < objectives; ++k)
        for (Index i = 0; i < 2 * size; ++i) distance[i] += offsets[k][i];
      for (Index i = 0; has_front && i < size; ++i)
        if (distance[own[i]] > kFarBehind * distance[size + i]) home[i] = own[i];
    }
    replacements(run, offsets, penalty, inverse, pools, pool_weights, home, u_turn, std::min<Index>(objectives, 3),
                 run.rows<T>(0, 0), winners);
    credit_offspring(run, offsets, penalty, inverse, home, winners, slack, merit, gained, promising);
  };
  select(members, 0, best, holders, fitness.data, constrained_gain, is_promising.data);
  std::copy_n(constrained_gain.data, size, gain.data), std::copy_n(fitness.data, size, fitness.data + size);
  for (Index i = 0; i < size; ++i) fitness[2 * size + i] = i;
  if (!pushes) return;

  Row<T> pushed_gain = run.row<T>(size);
  for (Index k = 0; k < objectives; ++k) new_ideal[k][0] = ideal[k][0];
  select(pushed, epsilon[0], new_ideal.data, pushed_holders, fitness.data + size, pushed_gain, nullptr);
  T credit = pull_left[0] > 0 ? kPullCredit : kPushCredit, violation = 0;
  for (Index i = 0; i < size; ++i) {
    gain[i] += credit * pushed_gain[i] * in_pushed[i];
    T penalty = pushed_holders[i] < size ? pushed[objectives + 1][i] : children[objectives + 1][pushed_holders[i] - size];
    violation = penalty < infinity<T> ? std::max(violation, penalty) : violation;
  }
  new_epsilon[0] = epsilon[0], new_left[0] = pull_left[0], new_improvement[0] = running_mean(improvement[0], pushed_gain);
  push_or_pull(*progress.data * T(generations), generations, new_improvement[0], violation, new_epsilon[0], new_left[0]);
}

}  // namespace kernels

KERNEL(select_subpopulations)
