// How pps-auto decides on each child's options, and what it learns from their gains.
#pragma once

#include "numbers.h"

namespace kernels {

// As in algorithms/auto/layout.py and operators.py.
enum Decision { kOperator, kExplorerOperator, kSource, kProjects, kIsFar, kInLogs, kCorrects, kDecisions };
constexpr Index kDifferential = 0, kStay = 9, kRandom = 12, kPushed = 1, kExploring = 2;

template <class T> T total_of(View<T, 1> values) {
  return ordered_sum<T>(values.size(), [&](Index i) { return values[i]; });
}

template <class T> T running_mean(T improvement, View<T, 1> gain, double decay) {
  return T(decay) * improvement + T((1 - decay) / gain.size()) * total_of(gain);
}

template <class T> void draw(View<T, 1> shares, View<T, 1> u, View<Index, 1> picks) {
  double whole = 0, end = 0;
  for (Index o = 0; o < shares.size(); ++o) whole += shares[o];
  Index* __restrict pick = std::fill_n(picks.data, u.size(), 0) - u.size();
  for (Index o = 0; o < shares.size() && (end += shares[o]) < whole; ++o)
    for (Index i = 0, count = u.size(); i < count; ++i) pick[i] += T(end) < u[i] * T(whole);
}

template <class T>
void decide(Run&, Rows<T> shares, Rows<T> u, Row<T> u_explore, Row<T> u_start, Row<T> explorer_share,
            Row<T> explorer_age, Row<Index> tries, Rows<Index> last_picks, Rows<Index> picks,
            Row<Index> own) {
  Index size = own.size(), start = below(u_start[0], size);
  require(shares.size() == kDecisions), u.expect(kDecisions, size), u_explore.expect(size);
  tries.expect(size), last_picks.expect(kDecisions, size);
  for (int d = 0; d < kDecisions; ++d) draw(shares[d], u[d], picks[d]);
  for (Index i = 0; i < size; ++i) {
    own[i] = (i + start) % size;
    if (u_explore[i] < explorer_share[0]) {
      T place = u_explore[i] / explorer_share[0];
      own[i] = below(place * place, size) % size;
      picks[kOperator][i] = explorer_age[0] < 1 ? kRandom : picks[kExplorerOperator][i];
      picks[kSource][i] = kExploring, picks[kIsFar][i] = 1;
    }
    for (int d = 0; tries[i] > 0 && d < kDecisions; ++d) picks[d][i] = last_picks[d][i];
    picks[kCorrects][i] = tries[i] > 0;
  }
}

template <class T>
void resolve_picks(Run&, Rows<Index> picks, Row<Index> drawn_base, Row<bool> centre_in_pushed,
                   Row<bool> is_first, Row<T> pull_left, Shared<bool, 1> from_centre,
                   Shared<bool, 1> descends, Index last, Index centre, Row<Index> base,
                   Row<Index> operator_, Row<bool> in_pushed, Row<bool> enforces, Row<bool> corrects) {
  picks.expect(kDecisions, base.size()), descends.expect(from_centre.size());
  for (Index i = 0; i < base.size(); ++i) {
    Index drawn = picks[kOperator][i];
    require(0 <= drawn && drawn < from_centre.size());
    corrects[i] = picks[kCorrects][i] == 1;
    base[i] = corrects[i] ? last + i : from_centre[drawn] ? centre : drawn_base[i];
    operator_[i] = corrects[i] ? kStay : descends[drawn] && is_first[0] ? kDifferential : drawn;
    in_pushed[i] = from_centre[drawn] ? centre_in_pushed[0] : picks[kSource][i] == kPushed;
    bool ignores = in_pushed[i] && pull_left[0] != 0;
    enforces[i] = corrects[i] || (!ignores && (picks[kProjects][i] == 1 || descends[drawn]));
  }
}

template <class T>
void next_tries(Run&, Row<Index> tries, Row<T> u, Row<T> odds, Rows<Index> picks, Row<bool> in_pushed,
                Row<T> base_penalty, Row<T> penalty, Row<bool> is_wanted, double progress, Index most,
                Row<Index> following) {
  picks.expect(kDecisions, tries.size()), penalty.expect(tries.size());
  for (Index i = 0; i < tries.size(); ++i) {
    bool goes = tries[i] > 0 ? penalty[i] < T(progress) * base_penalty[i] && tries[i] < most
                             : u[i] < odds[0] && (!in_pushed[i] || picks[kProjects][i] == 1);
    bool is_infeasible = penalty[i] > 0 && penalty[i] < infinity<T>;
    following[i] = goes && is_wanted[i] && is_infeasible ? tries[i] + 1 : 0;
  }
}

template <class T>
void credit_options(Run& run, Rows<T> old_gains, Rows<T> old_uses, Shared<T, 2> floors,
                    Shared<T, 2> offered, Shared<T, 2> spare, Rows<Index> picks, Row<T> reward,
                    Row<bool> counts, double decay, double prior, Rows<T> gains, Rows<T> uses,
                    Rows<T> shares) {
  Index options = gains.size(1), size = reward.size();
  floors.expect(gains.size(), options), picks.expect(gains.size(), size), counts.expect(size);
  View<T, 1> counted{run.scratch<T>(size), reward.sizes, reward.strides};
  for (Index i = 0; i < size; ++i) counted[i] = reward[i] * T(counts[i]);
  T mean = total_of(counted) * T(1.0 / size) + T(1e-20);
  for (Index i = 0; i < size; ++i) counted[i] /= mean;
  for (Index d = 0; d < gains.size(); ++d) {
    View<T, 1> gain = gains[d], use = uses[d], share = shares[d];
    for (Index o = 0; o < options; ++o)
      gain[o] = old_gains[d][o] * T(decay), use[o] = old_uses[d][o] * T(decay);
    for (Index i = 0; i < size; ++i) {
      Index o = picks[d][i];
      require(0 <= o && o < options);
      gain[o] += counted[i], use[o] += T(counts[i]);
    }
    T usual = (total_of(gain) + T(1e-9)) / (total_of(use) + 1);
    for (Index o = 0; o < options; ++o) {
      T rate = (gain[o] / usual + T(prior)) / (use[o] + T(prior));
      share[o] = rate * rate * offered[d][o];
    }
    T whole = total_of(share);
    for (Index o = 0; o < options; ++o) share[o] = floors[d][o] + spare[d][0] * share[o] / whole;
  }
}

template <class T>
void adapt_explorers(Run&, Row<T> improvement, Row<T> age, Row<T> restart_age, Row<bool> is_theirs,
                     Row<T> gain, Shared<T, 0> progress, Index generations, double decay, double least,
                     double most, double half_stalled, double warm_up, Row<T> share,
                     Row<T> new_improvement, Row<T> new_age, Row<T> new_restart_age, Row<bool> restarts) {
  Index size = is_theirs.size();
  T older = age[0] + T(std::count(is_theirs.data, is_theirs.data + size, true)) * T(1.0 / size);
  new_improvement[0] = running_mean(improvement[0], gain, decay);
  T projected = new_improvement[0] * (*progress.data * T(generations) + T(warm_up));
  share[0] = T(least) + T((most - least) * half_stalled) * (1 / (projected + T(half_stalled)));
  restarts[0] = older > restart_age[0];
  new_age[0] = restarts[0] ? 0 : older;
  new_restart_age[0] = restarts[0] ? 2 * restart_age[0] : restart_age[0];
}

template <class T>
void push_or_pull(Run&, Row<T> epsilon, Row<T> pull_left, Row<T> improvement, Row<T> gain,
                  Row<T> penalty, Shared<T, 0> progress, Index generations, double latest_switch,
                  double latest_end, Index shortest_pull, Index pull_per_push, Index longest_pull,
                  double decay, double settled, Row<T> new_epsilon, Row<T> new_left,
                  Row<T> new_improvement) {
  T age = *progress.data * T(generations), left = pull_left[0];
  new_improvement[0] = running_mean(improvement[0], gain, decay);
  if (left < 0 && (new_improvement[0] * age < T(settled) || age > T(latest_switch))) {
    T length = std::min(T(shortest_pull) + T(pull_per_push) * age, T(latest_end) - age);
    new_epsilon[0] = at_least(worst_of(penalty.data, penalty.size()), T(0));
    new_left[0] = clip(std::nearbyint(length), T(1), T(longest_pull));
  } else {
    T ratio = left > 0 ? (left - 1) / left : 1, cube = ratio * ratio * ratio;
    new_epsilon[0] = epsilon[0] * cube * cube, new_left[0] = left - T(left > 0);
  }
}

}  // namespace kernels

KERNEL(decide)
KERNEL(resolve_picks)
KERNEL(next_tries)
KERNEL(credit_options)
KERNEL(adapt_explorers)
KERNEL(push_or_pull)
