// How pps-auto draws its parents and offspring.
#pragma once

#include "slots.h"

namespace kernels {

// A row of the table in algorithms/auto/operators.py.
template <class T> struct Traits {
  T has_factor, factor_start, factor_doublings, rate_start, rate_doublings, copies,
      mutation_rate, mutation_start, mutation_doublings, is_relative, swaps, descends, descent_start,
      descent_doublings, from_centre, is_random;

  static const Traits& of(View<T, 2> table, Index operator_) {
    require(table.size(1) * sizeof(T) == sizeof(Traits) && 0 <= operator_ && operator_ < table.size(0));
    return *reinterpret_cast<const Traits*>(table[operator_].data);
  }
};

template <class T> T rough_exp2(T t) {
  T whole = std::floor(t);
  if (!(std::abs(whole) < 100)) return (t - whole + 1) * std::exp2(whole);
  using Limits = std::numeric_limits<T>;
  Key<T> bits = (Key<T>(whole) + Limits::max_exponent - 1) << (Limits::digits - 1);
  T power;
  std::memcpy(&power, &bits, sizeof power);
  return (t - whole + 1) * power;
}

template <class T> T rough_log2(T x) {
  int exponent;
  T mantissa = std::frexp(x, &exponent);
  return (2 * mantissa - 2) + T(exponent);
}

template <class T>
void choose_parents(Rows<T> u, Row<Index> own, View<Index, 1> source, View<Index, 1> is_far,
                    Shared<Index, 2> pools, Row<T> fitness, Index members, Rows<Index> parents) {
  constexpr Index kLeastArchiveToMate = 10;
  Index size = pools.size(0) / 2, width = pools.size(1);
  fitness.expect(kArchived * size);
  for (Index i = 0; i < own.size(); ++i) {
    auto mate = [&](Index among, auto name) {
      Index first = below(u[1][i], among), second = below(u[2][i], among - 1);
      parents[1][i] = name(first), parents[2][i] = name(second + (second >= first));
    };
    const Index* pool = pools[is_far[i] ? size + below(u[0][i], size) : own[i]].data;
    Index start = source[i] % kArchived * size, guide = pool[below(u[4][i], width)] + start;
    for (int entrant = 5; entrant < 8; ++entrant) {
      Index other = pool[below(u[entrant][i], width)] + start;
      guide = fitness[other] < fitness[guide] ? other : guide;
    }
    bool is_archived = source[i] == kArchived && members > 0;
    Index member = below(u[3][i], members);
    parents[0][i] = is_archived ? kArchived * size + member : own[i] + start;
    parents[3][i] = guide;
    if (is_archived && members >= kLeastArchiveToMate) {
      Index reach = is_far[i] ? members : 4 + below(u[0][i] * u[0][i], members / 4);
      Index low = std::max<Index>(member - reach, 0);
      mate(std::min(member + reach + 1, members) - low, [&](Index k) { return kArchived * size + low + k; });
    } else {
      mate(width, [&](Index k) { return pool[k] + start; });
    }
  }
}

template <class T> void swap_variables(T* x, Index one, Index other, const Box<T>& box) {
  auto moved = [&](Index source, Index target) {
    T there = box.lower[target] + (x[source] - box.lower[source]) * (box.span[target] / box.span[source]);
    return is_finite(there) ? clip(there, box.lower[target], box.upper[target]) : x[target];
  };
  T for_other = moved(one, other), for_one = moved(other, one);
  x[other] = for_other, x[one] = for_one;
}

template <class T>
T mutated(T value, const Traits<T>& traits, const Box<T>& box, Index j, bool is_whole, T u_size,
          T u_sign) {
  T size = rough_exp2(traits.mutation_start + u_size * traits.mutation_doublings);
  bool rises = value <= box.lower[j] || (u_sign < T(0.5) && value < box.upper[j]);
  T step = traits.is_relative && value != 0
               ? std::abs(value) * (rises == (value > 0) ? size : size / (1 + size))
               : size * box.span[j];
  if (is_whole) step = at_least(std::floor(step + T(0.5)), T(1));
  return clip(rises ? value + step : value - step, box.lower[j], box.upper[j]);
}

template <class T>
void vary(Run& run, Rows<T> x, Rows<Index> parents, View<Index, 1> operator_, View<Index, 1> in_logs,
          Shared<T, 2> table, Rows<T> u, Index coin_key, const Box<T>& box, Rows<bool> is_integer,
          Rows<T> children) {
  Index count = operator_.size(), n = x.size(1), wide_count = 0;
  is_integer.expect(1, n);
  const bool* is_whole = is_integer.data;
  bool has_integers = std::count(is_whole, is_whole + n, true);
  Index* wide = run.scratch<Index>(n);
  for (Index j = 0; j < n; ++j)
    if (box.lower[j] > 0 && box.upper[j] > T(1e3) * box.lower[j]) wide[wide_count++] = j;
  const std::uint8_t* coins = coins_of(run, coin_key, (1 + has_integers) * count * n);

  for (Index i = 0; i < count; ++i) {
    const Traits<T>& traits = Traits<T>::of(table, operator_[i]);
    for (int role = 0; role < 4 && i + 4 < count; ++role) prefetch(x[parents[role][i + 4]].data, n);
    auto parent = [&](int role) {
      require(0 <= parents[role][i] && parents[role][i] < x.size(0));
      return x[parents[role][i]].data;
    };
    const T *base = parent(0), *guide = parent(3);
    const T *first = traits.copies ? guide : parent(1), *second = traits.copies ? base : parent(2);
    T* child = children[i].data;
    if (traits.descends) {
      copy_row(base, n, child);
      continue;
    }
    T factor = traits.has_factor * rough_exp2(traits.factor_start + u[0][i] * traits.factor_doublings);
    across<T>(n, [&](auto load, auto store) {
      store(child, load(base) + factor * (load(first) - load(second)));
    });
    for (Index w = 0; in_logs[i] == 1 && w < wide_count; ++w) {
      Index j = wide[w];
      if (factor * (first[j] - second[j]) == 0) continue;
      child[j] = rough_exp2(rough_log2(base[j]) + factor * (rough_log2(first[j]) - rough_log2(second[j])));
    }
    Index site = below(u[3][i], n);
    if (traits.rate_start) {
      T odds = 256 * rough_exp2(traits.rate_start + u[1][i] * traits.rate_doublings), at_site = child[site];
      cross_over(coins + i * n, odds, base, n, child);
      child[site] = at_site;
    }
    for (Index j = 0; traits.is_random && j < n; ++j)
      child[j] = box.lower[j] + box.span[j] * ((T(coins[i * n + j]) + u[2][i]) / 256);
    box.clip_row(child, n, child);
    if (traits.swaps) swap_variables(child, site, below(u[4][i], n), box);
    for (Index j = 0; has_integers && j < n; ++j) {
      T whole = std::floor(child[j]);
      if (is_whole[j]) child[j] = whole + (T(coins[(count + i) * n + j]) < 256 * (child[j] - whole));
    }
    if (u[5][i] < traits.mutation_rate || std::equal(child, child + n, base))
      child[site] = mutated(child[site], traits, box, site, is_whole[site], u[6][i], u[7][i]);
  }
}

template <class T> void draw(View<T, 1> shares, View<T, 1> u, View<Index, 1> picks) {
  double whole = 0, end = 0;
  for (Index o = 0; o < shares.size(); ++o) whole += shares[o];
  Index* __restrict pick = std::fill_n(picks.data, u.size(), 0) - u.size();
  for (Index o = 0; o < shares.size() && (end += shares[o]) < whole; ++o)
    for (Index i = 0, count = u.size(); i < count; ++i) pick[i] += T(end) < u[i] * T(whole);
}

template <class T>
void breed(Run& run, Rows<T> x, Rows<T> values, Index last, Row<Index> key, Rows<T> shares,
           Row<T> explorer_share, Row<T> explorer_age, Rows<Index> last_picks, Row<Index> tries,
           Shared<Index, 2> pools, Row<T> fitness, Row<Index> archived, Row<bool> centre_in_pushed,
           Row<bool> has_no_model, Row<T> pull_left, Index projects, Shared<T, 2> table, Rows<T> lower,
           Rows<T> upper, Rows<T> span, Rows<bool> is_integer, Rows<T> children, Rows<Index> goals,
           Rows<Index> parents, Rows<Index> picks, Row<Index> own, Row<bool> in_pushed,
           Row<T> base_penalty) {
  Index size = own.size();
  require(shares.size() == kDecisions), last_picks.expect(kDecisions, size), tries.expect(size);
  Uniforms<T> next{run, key_of_stream(key, kBreeding)};
  Rows<T> u_pick = next(kDecisions, size), u_parents = next(8, size), u_vary = next(8, size);
  View<T, 1> u_explore = next(1, size)[0];
  Index start = below(next(1, 1)[0][0], size);
  for (int d = 0; d < kDecisions; ++d) draw(shares[d], u_pick[d], picks[d]);
  for (Index i = 0; i < size; ++i) {
    own[i] = i + start - size * (i + start >= size);
    if (u_explore[i] < explorer_share[0]) {
      T place = u_explore[i] / explorer_share[0];
      own[i] = below(place * place, size) % size;
      picks[kOperator][i] = explorer_age[0] < 1 ? kRandom : picks[kExplorerOperator][i];
      picks[kSource][i] = kExploring, picks[kIsFar][i] = 1;
    }
    for (int d = 0; tries[i] > 0 && d < kDecisions; ++d) picks[d][i] = last_picks[d][i];
    picks[kCorrects][i] = tries[i] > 0;
  }
  choose_parents(u_parents, own, picks[kSource], picks[kIsFar], pools, fitness, archived[0], parents);
  for (Index i = 0; i < size; ++i) {
    const Traits<T>& traits = Traits<T>::of(table, picks[kOperator][i]);
    bool corrects = tries[i] > 0;
    goals[0][i] = parents[0][i] = corrects ? last + i : traits.from_centre ? last + size : parents[0][i];
    goals[1][i] = corrects ? kStay : traits.descends && has_no_model[0] ? kDifferential : picks[kOperator][i];
    in_pushed[i] = traits.from_centre ? centre_in_pushed[0] : picks[kSource][i] == kPushed;
    bool ignores = in_pushed[i] && pull_left[0] != 0;
    goals[2][i] = corrects || (!ignores && (picks[kProjects][i] == 1 || (traits.descends && projects)));
  }
  vary(run, x, parents, goals[1], picks[kInLogs], table, u_vary, key_of_stream(key, kCrossover),
       Box<T>(lower, upper, span, x.size(1)), is_integer, children);
  for (Index i = 0; i < size; ++i) base_penalty[i] = values[values.size() - 1][goals[0][i]];
}

}  // namespace kernels

KERNEL(breed)
