// The evolution strategy of pps-auto. A run in which it is paused costs next to nothing.
#pragma once

#include "products.h"
#include "slots.h"

namespace kernels {

// The constants in this file are those of emitters/strategy.py and cma.py.
template <class T> T earned_slots(T success, T explorer_share, T differential_share, Index archived,
                                  Index children, Index objectives) {
  constexpr double kLeastShare = 0.1, kStalledShare = 0.05, kFrontlessShare = 0.3, kMostShare = 0.4;
  constexpr double kMostFrontlessShare = 0.8, kSingleObjectiveShare = 0.6, kLeastSamples = 6;
  T excess = explorer_share - T(kLeastExplorerShare);
  T stalled = at_least(excess * T(1 / (kMostExplorerShare - kLeastExplorerShare)), T(0));
  T frontless = at_least(1 - T(archived) * T(1.0 / children), T(0));
  T least = T(kLeastShare) + stalled * (T(kStalledShare) + T(kFrontlessShare) * frontless);
  if (objectives == 1 && archived) least = kSingleObjectiveShare;
  T share = clip(success, least, T(kMostShare) + T(kMostFrontlessShare - kMostShare) * frontless);
  return at_least(share * T(children) * (1 - differential_share), T(kLeastSamples));
}

template <class T>
void sample_strategy(Run& run, Rows<T> mean, Rows<T> step, Rows<T> factor, Row<T> success, Row<Index> key,
                     Shared<T, 0> progress, Index generations, Index children, Index objectives,
                     Row<Index> archived, Index capacity, Row<T> explorer_share, Row<T> differential_share,
                     Rows<T> lower, Rows<T> upper, Rows<bool> is_integer, Row<bool> claim, Rows<T> x,
                     Rows<T> z, Rows<T> y, Row<T> outside) {
  constexpr Index kTrialPeriod = 120, kTrialLength = 10;
  constexpr T kLeastSuccess = 0.15;
  Index count = claim.size(), n = x.size(1), generation = std::nearbyint(*progress.data * T(generations));
  bool is_full = archived[0] >= std::max<Index>(capacity, 2);
  if (is_full && success[0] < kLeastSuccess && generation % kTrialPeriod >= kTrialLength) {
    for (T* each : {x.data, z.data, y.data}) std::fill_n(each, count * n, 0);
    std::fill_n(claim.data, count, 0), std::fill_n(outside.data, count, 0);
    return;
  }
  factor.expect(n, n), mean.expect(1, n);
  write_uniforms(run, key_of_stream(key, kSamples), 0, count * n, z.data);
  for (Index i = 0; i < count * n; ++i) z.data[i] = (z.data[i] - T(0.5)) * T(std::sqrt(12.0));
  product(run, z, factor, y);
  T earned = earned_slots(success[0], explorer_share[0], differential_share[0], archived[0], children, objectives);
  T sigma = step[0][0], *variance = run.scratch<T>(n);
  for (Index j = 0; j < n; ++j) {
    T squares = ordered_sum<T>(n, [&](Index k) { return factor[k][j] * factor[k][j]; });
    variance[j] = at_least(squares * (sigma * sigma), std::numeric_limits<T>::min());
  }
  for (Index i = 0; i < count; ++i) {
    claim[i] = T(count - i) <= earned;
    outside[i] = ordered_sum<T>(n, [&](Index j) {
      T wanted = y[i][j] * sigma + mean[0][j], inside = clip(wanted, lower[0][j], upper[0][j]);
      x[i][j] = is_integer[0][j] ? std::nearbyint(inside) : inside;
      return (wanted - inside) * (wanted - inside) / variance[j];
    });
  }
}

template <class T> struct Moments {
  T mean, spread;

  Moments(View<T, 1> values, const T* share)
      : mean(ordered_sum<T>(values.size(), [&](Index i) { return values[i] * share[i]; })),
        spread(ordered_sum<T>(values.size(), [&](Index i) { return std::abs(values[i] - mean) * share[i]; })) {}
};

// Turns `value` into the augmented Lagrangian, and returns the plain one's spread.
template <class T>
T lagrangian(Run& run, Row<T> value, T spread, Rows<T> g, const T* share, Rows<T> multipliers,
             View<bool, 1> is_equality, Rows<T> following) {
  constexpr T kMostScale = 2, kMultiplierRate = 0.1;
  Index count = value.size();
  Row<T> plain = run.row<T>(count);
  for (Index i = 0; i < count; ++i) {
    T sum = 0;
    for (Index c = 0; c < g.size(); ++c) sum += multipliers[c][0] * g[c][i];
    plain[i] = value[i] + sum;
  }
  T scale = spread == spread ? at_most(Moments<T>(plain, share).spread, kMostScale * spread) : spread;
  double* terms = run.filled<double>(count, 0);
  for (Index c = 0; c < g.size(); ++c) {
    T width = Moments<T>(g[c], share).spread, multiplier = multipliers[c][0];
    T unit = finite_or_zero(scale / width), stiffness = finite_or_zero(unit / width);
    T slack = -multiplier / stiffness;
    slack = is_equality[c] ? -infinity<T> : slack == slack ? slack : 0;
    for (Index i = 0; i < count; ++i) {
      T active = at_least(g[c][i], slack);
      terms[i] += active * (multiplier + T(0.5) * stiffness * active);
    }
    T violating = 2 * ordered_sum<T>(count, [&](Index i) { return (g[c][i] > 0) * share[i]; }) - 1;
    T next = multiplier + kMultiplierRate * unit * violating;
    following[c][0] = is_equality[c] || next > 0 ? clip(next, -largest<T>, largest<T>) : 0;
  }
  for (Index i = 0; i < count; ++i) value[i] += T(terms[i]);
  return scale;
}

template <class T>
void adapt_strategy(
    Run& run, Rows<T> mean, Rows<T> step, Rows<T> factor, Rows<T> path, Rows<T> multipliers, Rows<T> records,
    Rows<T> idle, Rows<T> weights, Row<T> success, Rows<T> z, Rows<T> y, Row<T> outside, Rows<T> values,
    Rows<T> constraints, Row<Index> owner, Index number, Index first, Row<T> gain, Rows<bool> is_equality,
    Shared<T, 2> recombinations, Shared<T, 2> adaptations, Shared<T, 2> scalars, Rows<T> new_mean,
    Rows<T> new_step, Rows<T> new_factor, Rows<T> new_path, Rows<T> new_multipliers, Rows<T> new_records,
    Rows<T> new_idle, Row<T> new_success, Rows<T> moments) {
  constexpr Index kLeastSamples = 4;
  constexpr double kSuccessDecay = 0.9, kBoundPenalty = 0.5;
  Index slots = z.size(), n = z.size(1), objectives = weights.size(), valid = 0;
  require(first + slots <= owner.size()), recombinations.expect(slots + 1, slots);
  Index count = std::count(owner.data + first, owner.data + first + slots, number);
  moments[0][0] = moments[1][0] = std::numeric_limits<T>::quiet_NaN(), new_success[0] = success[0];
  if (!count) {
    for (auto [from, to] : {std::pair{mean, new_mean}, {step, new_step}, {factor, new_factor}, {path, new_path},
                            {multipliers, new_multipliers}, {records, new_records}, {idle, new_idle}})
      for (Index i = 0; i < from.size(); ++i) std::copy_n(from[i].data, from.size(1), to[i].data);
    return;
  }
  T part = ordered_sum<T>(gain.size(), [&](Index i) { return gain[i] * (owner[i] == number); });
  if (T total = total_of(gain); total > 0)
    new_success[0] = T(kSuccessDecay) * success[0] + T(1 - kSuccessDecay) * (part / total);

  auto is_sample = [&](Index i) { return owner[first + i] == number; };
  auto is_valid = [&](Index i) { return is_sample(i) && values[objectives + 1][first + i] < infinity<T>; };
  Row<T> merit = run.row<T>(slots);
  Rows<T> g = run.rows<T>(multipliers.size(), slots);
  T* share = run.scratch<T>(slots);
  for (Index i = 0; i < slots; ++i) valid += is_valid(i);
  for (Index i = 0; i < slots; ++i) {
    share[i] = is_valid(i) ? 1 / T(valid) : 0, merit[i] = 0;
    for (Index k = 0; share[i] && k < objectives; ++k) merit[i] += values[k][first + i] * weights[k][0];
    for (Index c = 0; c < g.size(); ++c) g[c][i] = share[i] ? finite_or_zero(constraints[first + i][c]) : 0;
  }
  auto [level, spread] = Moments<T>(merit, share);
  T scale = g.size() ? lagrangian(run, merit, spread, g, share, multipliers, is_equality[0], new_multipliers) : spread;
  for (Index i = 0; i < slots; ++i) {
    T with_bounds = merit[i] + T(kBoundPenalty) * scale * outside[i];
    merit[i] = !is_sample(i) ? infinity<T> : share[i] && with_bounds < largest<T> ? with_bounds : largest<T>;
  }

  Rows<T> recombination = run.rows<T>(1, slots), weighted = run.rows<T>(n, slots), along = run.rows<T>(1, n);
  for (Index i = 0; i < slots; ++i) {
    Index rank = 0;
    for (Index other = 0; other < slots; ++other) rank += other < i ? merit[other] <= merit[i] : merit[other] < merit[i];
    recombination[0][i] = recombinations[count][rank];
    for (Index j = 0; j < n; ++j) weighted[j][i] = z[i][j] * adaptations[count][rank];
  }
  const T* rates = scalars[count].data;
  T path_decay = rates[0], path_gain = rates[1], rank_one = rates[2], decay = rates[3], step_rate = rates[4];
  product(run, recombination, z, new_path), product(run, recombination, y, new_mean);
  for (Index j = 0; j < n; ++j) {
    new_path[0][j] = path_decay * path[0][j] + path_gain * new_path[0][j];
    new_mean[0][j] = mean[0][j] + step[0][0] * new_mean[0][j];
  }
  product(run, weighted, y, new_factor), product(run, new_path, factor, along);
  for (Index i = 0; i < n; ++i)
    for (Index j = 0; j < n; ++j)
      new_factor[i][j] = decay * factor[i][j] + new_factor[i][j] + rank_one * new_path[0][i] * along[0][j];
  T length = ordered_sum<T>(n, [&](Index j) { return new_path[0][j] * new_path[0][j]; });
  T log_growth = at_most(step_rate * (length * T(1.0 / n) - 1), T(0.7));
  new_step[0][0] = step[0][0] * ((2 + log_growth) / (2 - log_growth));

  if (count >= kLeastSamples) moments[0][0] = level, moments[1][0] = spread;
  for (int k = 0; k < 2; ++k) new_records[k][0] = std::fmin(moments[k][0], records[k][0]);
  new_idle[0][0] = moments[0][0] < records[0][0] || moments[1][0] < records[1][0] ? 0 : idle[0][0] + 1;
}

}  // namespace kernels

KERNEL(sample_strategy)
KERNEL(adapt_strategy)
