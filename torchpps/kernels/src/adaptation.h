// What pps-auto's breeding learns from its children: the explorers, the credit and the corrections.
#pragma once

#include "bookkeeping.h"
#include "selection.h"
#include "slots.h"

namespace kernels {

// `counts` is 1 for the children whose `reward` is credited, and 0 for the others.
template <class T>
void credit_options(Run& run, Rows<T> old_gains, Rows<T> old_uses, Shared<T, 2> floors,
                    Shared<T, 2> offered, Shared<T, 2> spare, Rows<Index> picks, Row<T> reward,
                    const T* counts, Rows<T> gains, Rows<T> uses, Rows<T> shares) {
  constexpr T kDecay = 0.93, kPriorUses = 3;
  Index options = gains.size(1), size = reward.size();
  floors.expect(gains.size(), options), picks.expect(gains.size(), size);
  Row<T> counted = run.row<T>(size);
  for (Index i = 0; i < size; ++i) counted[i] = reward[i] * counts[i];
  T mean = total_of(counted) * T(1.0 / size) + T(1e-20);
  for (Index i = 0; i < size; ++i) counted[i] /= mean;
  for (Index d = 0; d < gains.size(); ++d) {
    View<T, 1> gain = gains[d], use = uses[d], share = shares[d];
    for (Index o = 0; o < options; ++o) gain[o] = old_gains[d][o] * kDecay, use[o] = old_uses[d][o] * kDecay;
    require_below(picks[d], options);
    for (Index i = 0; i < size; ++i) gain[picks[d][i]] += counted[i], use[picks[d][i]] += counts[i];
    T usual = (total_of(gain) + T(1e-9)) / (total_of(use) + 1);
    for (Index o = 0; o < options; ++o) {
      T rate = (gain[o] / usual + kPriorUses) / (use[o] + kPriorUses);
      share[o] = rate * rate * offered[d][o];
    }
    T whole = total_of(share);
    for (Index o = 0; o < options; ++o) share[o] = floors[d][o] + spare[d][0] * share[o] / whole;
  }
}

template <class T>
void learn_from_children(
    Run& run, Rows<T> children, Row<Index> owner, Index number, Rows<Index> picks, Row<bool> in_pushed,
    Row<T> base_penalty, Row<T> gain, Row<T> reward, Row<bool> is_promising, Row<Index> key,
    Shared<T, 0> progress, Index generations, Row<bool> has_no_model, Index samples_end, Shared<T, 2> floors,
    Shared<T, 2> offered, Shared<T, 2> spare, Rows<T> old_gains, Rows<T> old_uses, Rows<T> old_shares,
    Rows<T> explorers, Row<T> improvement, Row<T> age, Row<T> restart_age, Row<Index> tries,
    Rows<T> gains, Rows<T> uses, Rows<T> shares, Row<Index> kept, Rows<T> kept_values, Row<T> share,
    Row<T> new_improvement, Row<T> new_age, Row<T> new_restart_age, Row<Index> new_tries) {
  constexpr double kHalfStalled = 0.1, kWarmUp = 10, kProgress = 0.7;
  constexpr Index kMostCorrections = 6, kHeldForOthers = 2;
  Index size = owner.size(), rows = children.size(), theirs = 0;
  children.expect(rows, size), explorers.expect(rows, size), picks.expect(kDecisions, size);
  Rows<T> both = joined(run, explorers, children, 0, rows);
  T* counts = run.scratch<T>(size);
  for (Index i = 0; i < size; ++i) {
    bool is_own = owner[i] == number, explores = picks[kSource][i] == kExploring;
    counts[i] = is_own && !explores, theirs += is_own && explores;
    for (Index k = 0; !(is_own && explores) && k < rows; ++k) both[k][size + i] = infinity<T>;
  }
  credit_options(run, old_gains, old_uses, floors, offered, spare, picks, reward, counts, gains, uses, shares);

  const Index of_objectives[] = {rows - 2, 2 * size};
  Rows<T> f{{both.data, of_objectives, both.strides}};
  survivors(run, f, Row<T>{both[rows - 1]}, true, kept);
  T older = age[0] + T(theirs) * T(1.0 / size);
  bool restarts = older > restart_age[0];
  for (Index k = 0; k < rows; ++k)
    for (Index i = 0; i < size; ++i) kept_values[k][i] = restarts ? infinity<T> : both[k][kept[i]];
  new_improvement[0] = running_mean(improvement[0], gain);
  T projected = new_improvement[0] * (*progress.data * T(generations) + T(kWarmUp));
  share[0] = T(kLeastExplorerShare) +
             T((kMostExplorerShare - kLeastExplorerShare) * kHalfStalled) * (1 / (projected + T(kHalfStalled)));
  new_age[0] = restarts ? 0 : older, new_restart_age[0] = restart_age[0] * (1 + restarts);

  View<T, 1> u = Uniforms<T>{run, key_of_stream(key, kCorrection)}(1, size)[0], penalty = children[rows - 1];
  T odds = has_no_model[0] ? 0 : 2 * old_shares[kCorrects][1];
  for (Index i = 0; i < size; ++i) {
    bool goes_on = tries[i] > 0 ? penalty[i] < T(kProgress) * base_penalty[i] && tries[i] < kMostCorrections
                                : u[i] < odds && (!in_pushed[i] || picks[kProjects][i] == 1);
    bool is_wanted = is_promising[i] && (owner[i] == number || i >= samples_end - kHeldForOthers);
    new_tries[i] = goes_on && is_wanted && penalty[i] > 0 && penalty[i] < infinity<T> ? tries[i] + 1 : 0;
  }
}

}  // namespace kernels

KERNEL(learn_from_children)
