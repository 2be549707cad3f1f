// What pps-auto's kernels share, and how its scheduler hands out the slots.
#pragma once

#include "breeding.h"

namespace kernels {

// As in streams.py, layout.py and operators.py of algorithms/auto/.
enum Stream : Index {
  kBreeding, kCrossover, kTurns, kDescent, kSamples = 6, kCorrection = 9, kDifferentialStream = 11, kDifferentialCrossover
};
enum Decision { kOperator, kExplorerOperator, kSource, kProjects, kIsFar, kInLogs, kCorrects, kDecisions };
constexpr Index kDifferential = 0, kStay = 9, kRandom = 12, kPushed = 1, kExploring = 2, kArchived = 3;
constexpr double kLeastExplorerShare = 0.2, kMostExplorerShare = 0.5;  // As in explorers.py.

inline Index key_of_stream(Row<Index> key, Stream stream) { return std::uint64_t(key[0]) + (Index(stream) << 32); }

// Each call gives the stream's next block.
template <class T> struct Uniforms {
  Run& run;
  Index key, used = 0;

  Rows<T> operator()(Index count, Index width) {
    Rows<T> block = run.rows<T>(count, width);
    write_uniforms(run, key, std::exchange(used, used + count * width), count * width, block.data);
    return block;
  }
};

template <class T> T total_of(View<T, 1> values) {
  return ordered_sum<T>(values.size(), [&](Index i) { return values[i]; });
}

template <class T> T running_mean(T improvement, View<T, 1> gain) {
  constexpr double kDecay = 0.9;
  return T(kDecay) * improvement + T((1 - kDecay) / gain.size()) * total_of(gain);
}

// A variable whose coin is not below the `odds` returns to its `base`.
template <class T> void cross_over(const std::uint8_t* coins, T odds, const T* base, Index n, T* __restrict child) {
  int limit = std::ceil(at_most(odds, T(256)));
  for (Index j = 0; j < n; ++j) {
    T kept = base[j], moved = child[j];
    child[j] = coins[j] < limit ? moved : kept;
  }
}

// An empty `claim`, `new_goals` or `tries` stands for None.
template <class T>
void grant_slots(Run&, Rows<T> x, Rows<Index> goals, Row<Index> owner, Rows<T> new_x, Index first,
                 Row<bool> claim, Rows<Index> new_goals, Index number, Row<Index> tries) {
  require(first + new_x.size() <= x.size() && new_x.size(1) == x.size(1));
  for (Index i = 0, slot = first; i < new_x.size(); ++i, ++slot) {
    if (claim.size() && (!claim[i] || (tries.size() && tries[slot]))) continue;
    owner[slot] = number;
    copy_row(new_x[i].data, x.size(1), x[slot].data);
    for (Index k = 0; k < goals.size(); ++k) goals[k][slot] = new_goals.size() ? new_goals[k][i] : 0;
  }
}

}  // namespace kernels

KERNEL(grant_slots)
