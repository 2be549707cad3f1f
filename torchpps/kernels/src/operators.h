// How pps-auto draws its parents and offspring.
#pragma once

#include "breeding.h"

namespace kernels {

// A row of the table in algorithms/auto/operators.py.
template <class T> struct Traits {
  T has_factor, factor_start, factor_doublings, rate_start, rate_doublings, copies,
      mutation_rate, mutation_start, mutation_doublings, is_relative, swaps, descends, descent_start,
      descent_doublings, is_random;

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
void choose_parents(Run&, Rows<T> u, Row<Index> own, Row<Index> source, Row<Index> is_far,
                    Shared<Index, 2> pools, Row<T> fitness, Row<Index> member_count,
                    Rows<Index> parents) {
  constexpr Index kArchived = 3, kLeastArchiveToMate = 10;
  Index size = pools.size(0) / 2, width = pools.size(1), members = member_count[0];
  u.expect(8, own.size()), fitness.expect(kArchived * size);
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
void vary(Run& run, Rows<T> x, Rows<Index> parents, Row<Index> operator_, Row<Index> in_logs,
          Shared<T, 2> table, Rows<T> u, Row<Index> coin_key, Rows<T> lower, Rows<T> upper,
          Rows<T> span, Rows<bool> is_integer, Rows<T> children) {
  Index count = operator_.size(), n = x.size(1), wide_count = 0;
  parents.expect(4, count), u.expect(8, count), is_integer.expect(1, n);
  Box<T> box(lower, upper, span, n);
  const bool* is_whole = is_integer.data;
  bool has_integers = std::count(is_whole, is_whole + n, true);
  Index* wide = run.scratch<Index>(n);
  for (Index j = 0; j < n; ++j)
    if (box.lower[j] > 0 && box.upper[j] > T(1e3) * box.lower[j]) wide[wide_count++] = j;
  const std::uint8_t* coins = coins_of(run, coin_key[0], (1 + has_integers) * count * n);

  for (Index i = 0; i < count; ++i) {
    const Traits<T>& traits = Traits<T>::of(table, operator_[i]);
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
      for (Index j = 0; j < n; ++j) child[j] = T(coins[i * n + j]) < odds ? child[j] : base[j];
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

template <class T>
void current_to_best(Run& run, Rows<T> x, Rows<T> population, Shared<T, 0> elite, Shared<T, 2> settings,
                     Rows<T> u, Row<Index> coin_key, Rows<T> lower, Rows<T> upper, Rows<T> span,
                     Rows<T> children) {
  Index count = x.size(0), n = x.size(1), size = population.size(0);
  u.expect(6, count), population.expect(size, n), require(settings.size(0) == 2 && *elite.data <= 1);
  Box<T> box(lower, upper, span, n);
  const std::uint8_t* coins = coins_of(run, coin_key[0], count * n);
  for (Index i = 0; i < count; ++i, coins += n) {
    auto member = [&](T place) { return population[below(place, size)].data; };
    const T *own = x[i].data, *best = member(u[0][i] * *elite.data);
    const T *better = member(std::min(u[1][i], u[2][i])), *worse = member(std::max(u[1][i], u[2][i]));
    T factor = settings[0][below(u[3][i], settings.size(1))];
    T odds = 256 * settings[1][below(u[4][i], settings.size(1))];
    T* __restrict child = children[i].data;
    across<T>(n, [&](auto load, auto store) {
      store(child, load(own) + factor * (load(best) - load(own) + load(better) - load(worse)));
    });
    Index site = below(u[5][i], n);
    T at_site = child[site];
    for (Index j = 0; j < n; ++j) child[j] = T(coins[j]) < odds ? child[j] : own[j];
    child[site] = at_site;
    box.clip_row(child, n, child);
  }
}

}  // namespace kernels

KERNEL(choose_parents)
KERNEL(vary)
KERNEL(current_to_best)
