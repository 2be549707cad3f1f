// The differential evolution of pps-auto. A run in which it rests costs next to nothing.
#pragma once

#include <numeric>

#include "bookkeeping.h"
#include "selection.h"
#include "slots.h"

namespace kernels {

constexpr double kLeastDifferentialShare = 0.05;

template <class T>
void current_to_best(Run& run, Rows<T> population, Index first, Row<Index> key, Shared<T, 0> progress,
                     Row<T> share, Rows<T> option_shares, Row<bool> has_no_model, Shared<T, 2> settings,
                     Rows<T> lower, Rows<T> upper, Rows<T> span, Rows<T> children, Row<bool> claim,
                     Rows<Index> goals) {
  Index count = claim.size(), n = population.size(1), size = population.size(0);
  std::fill_n(children.data, count * n, 0), std::fill_n(claim.data, count, 0), std::fill_n(goals.data, 3 * count, 0);
  if (!(share[0] >= T(kLeastDifferentialShare))) return;
  Box<T> box(lower, upper, span, n);
  Uniforms<T> next{run, key_of_stream(key, kDifferentialStream)};
  Index start = below(next(1, 1)[0][0], size);
  Rows<T> u_slot = next(2, count), u = next(6, count);
  T elite = at_least(1 - *progress.data, T(2.0 / size)), projected = *progress.data * option_shares[kProjects][1];
  const std::uint8_t* coins = coins_of(run, key_of_stream(key, kDifferentialCrossover), count * n);
  for (Index i = 0; i < count; ++i, coins += n) {
    if (!(claim[i] = u_slot[0][i] < share[0])) continue;
    Index current = (i + start) % size, site = below(u[5][i], n);
    goals[0][i] = first + current, goals[1][i] = kDifferential, goals[2][i] = u_slot[1][i] < projected && !has_no_model[0];
    auto member = [&](T place) { return population[below(place, size)].data; };
    const T *own = population[current].data, *best = member(u[0][i] * elite);
    const T *better = member(std::min(u[1][i], u[2][i])), *worse = member(std::max(u[1][i], u[2][i]));
    T factor = settings[0][below(u[3][i], settings.size(1))];
    T odds = 256 * settings[1][below(u[4][i], settings.size(1))];
    T* __restrict child = children[i].data;
    across<T>(n, [&](auto load, auto store) {
      store(child, load(own) + factor * (load(best) - load(own) + load(better) - load(worse)));
    });
    T at_site = child[site];
    cross_over(coins, odds, own, n, child);
    child[site] = at_site;
    box.clip_row(child, n, child);
  }
}

template <class T>
void select_differential(Run& run, Rows<T> members, Rows<T> children, Row<T> first_epsilon,
                         Shared<T, 0> decay, Row<T> share, Index reallocates, Index constraints,
                         Row<Index> kept) {
  if (!(share[0] >= T(kLeastDifferentialShare)) && !reallocates)
    return std::iota(kept.data, kept.data + kept.size(), 0);
  Index rows = members.size();
  Row<T> beyond{joined(run, members, children, rows - 1, 1)[0]}, epsilon = run.row<T>(1);
  epsilon[0] = first_epsilon[0] * *decay.data;
  relaxed(run, beyond, epsilon, beyond);
  survivors(run, joined(run, members, children, 0, rows - (constraints ? 1 : 2)), beyond, true, kept);
}

}  // namespace kernels

KERNEL(current_to_best)
KERNEL(select_differential)
