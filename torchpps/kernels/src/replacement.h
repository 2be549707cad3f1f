// Selection by sub-problem.
#pragma once

#include "numbers.h"

namespace kernels {

template <class T>
void replacements(Run& run, Rows<T> offsets, Row<T> violation, Shared<T, 2> inverse_weights,
                  Shared<Index, 2> pools, Shared<T, 3> pool_weights, Row<Index> pool,
                  Row<T> u_turn, Index limit, Rows<T> uses, Row<Index> holders) {
  Index objectives = offsets.size(0), population = holders.size(), children = pool.size();
  Index rivals = pools.size(1), points = population + children;
  offsets.expect(inverse_weights.size(0), points), violation.expect(points), u_turn.expect(children);
  require(!has_nan(violation.data, points));
  struct Merit {
    T violation, value;
  };
  auto offset = [&](Index k, Index i) { return at_most(offsets[k][i], T(1e30)); };
  Merit* held = run.scratch<Merit>(population);
  for (Index i = 0; i < population; ++i)
    held[i] = {at_most(violation[i], largest<T>), -infinity<T>}, holders[i] = i;
  for (Index k = 0; k < objectives; ++k) {
    require(!has_nan(offsets[k].data, points));
    for (Index i = 0; i < population; ++i)
      held[i].value = std::max(held[i].value, offset(k, i) * inverse_weights[k][i]);
  }

  Merit* claims = run.filled(population, Merit{infinity<T>, infinity<T>});
  T* offered = run.scratch<T>(rivals);
  int* beaten = run.scratch<int>(rivals);
  for (Index c = 0; c < children; ++c) {
    Index child = population + c, wins = 0;
    require(0 <= pool[c] && pool[c] < pools.size(0));
    const Index* rival = pools[pool[c]].data;
    across<T>(rivals, [&](auto load, auto store) {
      auto value = load(pool_weights[0][pool[c]].data) * offset(0, child);
      for (Index k = 1; k < objectives; ++k)
        value = at_least(value, load(pool_weights[k][pool[c]].data) * offset(k, child));
      store(offered, value);
    });
    T own = at_most(violation[child], largest<T>);
    const T* used = uses.size(0) ? uses[c].data : nullptr;
    for (int r = 0; r < rivals; ++r) {
      Merit other = held[rival[r]];
      T theirs = used && !used[r] ? own : other.violation;
      beaten[wins] = r;
      wins += (theirs > own) | ((theirs == own) & (other.value > offered[r]));
    }
    for (Index nth = 0, first = below(u_turn[c], wins); nth < std::min(wins, limit); ++nth) {
      int r = beaten[first + nth - wins * (first + nth >= wins)];
      Merit& best = claims[rival[r]];
      if (own < best.violation || (own == best.violation && offered[r] < best.value))
        best = {own, offered[r]}, holders[rival[r]] = child;
    }
  }
}

template <class T>
void weight_towards(Run& run, Rows<T> offsets, Shared<Index, 1> axis, Shared<T, 1> cut,
                    Shared<Index, 1> child, Shared<Index, 1> weight, Index depth,
                    Row<Index> found) {
  Index objectives = offsets.size(0), points = offsets.size(1);
  T *sum = run.filled<T>(points, 0), *shares = run.scratch<T>(objectives * points);
  for (Index k = 0; k < objectives; ++k)
    for (Index i = 0; i < points; ++i) sum[i] += offsets[k][i];
  for (Index k = 0; k < objectives; ++k)
    for (Index i = 0; i < points; ++i) shares[k * points + i] = offsets[k][i] / sum[i];
  Index* node = run.filled<Index>(points, 0);
  // Level by level, so that the points' descents overlap in the processor.
  for (Index level = 0; level < depth; ++level)
    for (Index i = 0; i < points; ++i)
      node[i] = child[node[i]] + (shares[axis[node[i]] * points + i] > cut[node[i]]);
  for (Index i = 0; i < points; ++i) found[i] = weight[node[i]];
}

}  // namespace kernels

KERNEL(replacements)
KERNEL(weight_towards)
