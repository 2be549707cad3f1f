// Random numbers, and the ways to make children.
#pragma once

#include "numbers.h"

namespace kernels {

// The numbers from place `first` on in the block of uniforms that `key` starts.
template <class T>
T* write_uniforms(Run& run, std::uint64_t key, Index first, Index count, T* into) {
  Index skipped = first % 2, words = (skipped + count + 1) / 2;
  std::int32_t* halves = run.scratch<std::int32_t>(2 * words);
  for (Index i = 0; i < words; ++i) {
    std::uint64_t word = mix(key + first / 2 + i);
    std::memcpy(halves + 2 * i, &word, 8);
  }
  for (Index i = 0; i < count; ++i) into[i] = T((halves[skipped + i] & 0xFFFFFF) | 1) * T(0x1p-24);
  return into;
}

template <class T> void uniform_block(Run& run, Row<Index> key, Index start, Row<T> block) {
  write_uniforms(run, std::uint64_t(key[0]) + start, 0, block.size(), block.data);
}

template <class T> struct Box {
  const T *lower, *upper, *span;

  Box(View<T, 2> low, View<T, 2> high, View<T, 2> range, Index variables)
      : lower(low.data), upper(high.data), span(range.data) {
    low.expect(1, variables), high.expect(1, variables), range.expect(1, variables);
  }
  void clip_row(const T* from, Index variables, T* to) const {
    across<T>(variables, [&](auto load, auto store) {
      store(to, clip(load(from), load(lower), load(upper)));
    });
  }
};

// Calls `visit` with the number of each draw that picks a site, the site, its point and its variable.
template <class T, class Visit>
void each_site(Run& run, View<T, 1> logs, double scale, Index points, Index variables, Visit visit) {
  Index total = points * variables, draws = logs.size(), site = -1;
  require(total < largest<std::int32_t> / 2);
  std::int32_t* __restrict gaps = run.scratch<std::int32_t>(draws);
  for (Index draw = 0; draw < draws; ++draw)
    gaps[draw] = std::int32_t(at_most(logs.data[draw] * T(scale), T(total))) + 1;
  double inverse = 1.0 / variables;  // A division of integers would take most of the time.
  for (Index draw = 0; draw < draws && (site += gaps[draw]) < total; ++draw) {
    Index point = Index((site + 0.5) * inverse);
    visit(draw, site, point, site - point * variables);
  }
}

// Where each kind of draw starts in the block of `breed_in_regions`.
struct RegionDraws {
  Index local, mate, refill, bounce, site, sign, size;

  RegionDraws(Index points, Index sites)
      : local(0), mate(points), refill(2 * points), bounce(3 * points), site(4 * points),
        sign(site + sites), size(sign + points + sites) {}
};

// The draws that leave the kernels. `u` has those of the sites, and then those of the steps' sizes.
template <class T> void region_draws(Run& run, Row<Index> key, Row<T> u, Row<T> u_refill) {
  Index points = u_refill.size(), sites = (u.size() - points) / 2;
  RegionDraws at(points, sites);
  write_uniforms(run, key[0], at.refill, points, u_refill.data);
  write_uniforms(run, key[0], at.site, sites, u.data);
  write_uniforms(run, key[0], at.size, points + sites, u.data + sites);
}

// `logs` and `powers` are those of the `u` above.
template <class T>
void breed_in_regions(Run& run, Rows<T> x, Row<Index> key, Shared<Index, 1> first_slot,
                      Shared<Index, 1> size_at, double local_share, Row<T> logs, Row<T> powers,
                      double site_scale, Rows<T> lower, Rows<T> upper, Rows<T> span,
                      Rows<T> child) {
  Index points = x.size(0), variables = x.size(1);
  Index sites = (logs.size() - points) / 2, steps = points + sites;
  first_slot.expect(points), powers.expect(sites + steps);
  auto drawn = [&](Index first, Index count) {
    return write_uniforms(run, key[0], first, count, run.scratch<T>(count));
  };
  RegionDraws at(points, sites);
  const T *u_local = drawn(at.local, points), *u_mate = drawn(at.mate, points);
  const T *u_bounce = drawn(at.bounce, points), *u_sign = drawn(at.sign, steps);
  const T* size = powers.data + sites;
  View<T, 1> site_logs{logs.data, &sites, logs.strides};
  Box<T> box(lower, upper, span, variables);
  T* step = run.scratch<T>(steps);
  const T** mates = run.scratch<const T*>(points);
  for (Index i = 0; i < steps; ++i) step[i] = (2 * u_sign[i] - 1) * (1 - size[i]);
  for (Index i = 0; i < points; ++i) {
    Index is_local = u_local[i] < T(local_share);
    Index mate = is_local * first_slot[i] +
                 below(u_mate[i], points + is_local * (size_at[i] - points) - 1);
    mates[i] = x[mate + (mate >= i)].data;
    prefetch(x[i].data, variables);
  }
  auto bounced = [](auto free, auto own, auto lower, auto upper, T share) {
    auto held = clip(free, lower, upper);
    decltype(free) none{};
    return held + (free != held ? none + share : none) * (own - held);
  };
  for (Index i = 0; i < points; ++i) {
    const T *own = x[i].data, *mate = mates[i], *low = box.lower, *high = box.upper;
    T *row = child[i].data, factor = -step[i], share = T(0.5) * u_bounce[i];
    if (i + 16 < points) prefetch(child[i + 16].data, variables);
    across<T>(variables, [=](auto load, auto store) {
      auto crossed = (load(mate) - load(own)) * factor + load(own);
      store(row, bounced(crossed, load(own), load(low), load(high), share));
    });
  }
  // The few variables that mutate are computed again, which saves a second pass over all.
  auto mutate = [&](Index draw, Index, Index i, Index j) {
    // As vectors they are compared without a branch, which could not be predicted.
    auto wide = [](T value) { return value - typename Lanes<T>::Vector{}; };
    T own = x[i][j], crossed = (mates[i][j] - own) * -step[i] + own;
    T free = crossed + T(0.25) * step[points + draw] * box.span[j], share = T(0.5) * u_bounce[i];
    child[i][j] = bounced(wide(free), wide(own), wide(box.lower[j]), wide(box.upper[j]), share)[0];
  };
  each_site<T>(run, site_logs, site_scale, points, variables, mutate);
}

template <class T>
void mutate_within(Run& run, Rows<T> x, Row<T> site_logs, double site_scale, Row<T> step,
                   Rows<T> lower, Rows<T> upper, Rows<T> span, Rows<T> child) {
  Index points = x.size(0), variables = x.size(1);
  step.expect(site_logs.size());
  Box<T> box(lower, upper, span, variables);
  for (Index i = 0; i < points; ++i) box.clip_row(x[i].data, variables, child[i].data);
  each_site<T>(run, site_logs, site_scale, points, variables, [&](Index draw, Index site, Index, Index j) {
    child.data[site] = clip(child.data[site] + step[draw] * box.span[j], box.lower[j], box.upper[j]);
  });
}

template <class T>
void differential_in_pools(Run&, Rows<T> x, Shared<Index, 2> pools, Row<Index> pool,
                           Row<T> u_first, Row<T> u_second, Rows<T> child) {
  Index size = pools.size(1);
  pool.expect(x.size(0));
  for (Index i = 0; i < x.size(0); ++i) {
    Index first = below(u_first[i], size), second = below(u_second[i], size - 1);
    const Index* members = pools[pool[i]].data;
    const T *a = x[members[first]].data, *b = x[members[second + (second >= first)]].data;
    const T* own = x[i].data;
    T* row = child[i].data;
    across<T>(x.size(1), [&](auto load, auto store) {
      store(row, (load(a) - load(b)) * T(0.5) + load(own));
    });
  }
}

// Whole numbers from 0 to 255, as `coarse_uniforms` gives them.
inline const std::uint8_t* coins_of(Run& run, Index key, Index count) {
  std::uint64_t* words = run.scratch<std::uint64_t>((count + 7) / 8);
  for (Index i = 0; i < (count + 7) / 8; ++i) words[i] = mix(std::uint64_t(key) + i);
  return reinterpret_cast<const std::uint8_t*>(words);
}

template <class T>
void sparse_differential(Run& run, Rows<T> x, Rows<T> others, Row<Index> base, Row<Index> first,
                         Row<Index> second, Row<T> factor, Row<T> rate, Row<Index> site,
                         Row<T> step, Row<Index> coin_key, Rows<T> lower, Rows<T> upper,
                         Rows<T> span, Rows<T> child) {
  Index points = base.size(), variables = x.size(1), split = x.size(0);
  Box<T> box(lower, upper, span, variables);
  const std::uint8_t* bytes = coins_of(run, coin_key[0], points * variables);
  T* coins = run.scratch<T>(points * variables);
  std::copy_n(bytes, points * variables, coins);
  auto point = [&](Index i) {
    require(0 <= i && i < split + others.size(0));
    return i < split ? x[i].data : others[i - split].data;
  };
  for (Index i = 0; i < points; ++i) {
    const T *origin = point(base[i]), *a = point(first[i]), *b = point(second[i]);
    T *row = child[i].data, odds = std::ceil(256 * rate[i]), scale = factor[i];
    across<T>(variables, [&](auto load, auto store) {
      auto move = (load(a) - load(b)) * scale;
      move = load(coins + i * variables) < odds ? move : move * 0;
      store(row, clip(move + load(origin), load(box.lower), load(box.upper)));
    });
    Index j = site[i];
    row[j] = clip((a[j] - b[j]) * scale + step[i] * box.span[j] + origin[j], box.lower[j], box.upper[j]);
  }
}

template <class T> void share_first_draw(Run&, Rows<T> u, Rows<T> shares, Rows<T> shared) {
  shares.expect(u.size(0), 1);
  for (Index i = 0; i < u.size(0); ++i) {
    T share = shares[i][0], common = std::max(u[i][0], 1 - u[i][0]) * share;
    const T* own = u[i].data;
    T* row = shared[i].data;
    across<T>(u.size(1), [&](auto load, auto store) { store(row, load(own) * (1 - share) + common); });
  }
}

// The leading bit of a number from 0 to 1, which is then shifted out.
template <class V> V split_bit(V& u) {
  V doubled = u + u, bit = doubled >= 1 ? V{} + 1 : V{};
  u = doubled - bit;
  return bit;
}

template <class T> void spread_terms(Run&, Rows<T> u, Rows<T> index, Rows<T> base, Rows<T> exponent) {
  index.expect(u.size(0), 1);
  for (Index i = 0; i < u.size(0); ++i)
    across<T>(u.size(1), [&, divisor = index[i][0] + 1](auto load, auto store) {
      auto rest = load(u[i].data);
      split_bit(rest), split_bit(rest);
      store(exponent[i].data, (1 - 2 * split_bit(rest)) / divisor);
      store(base[i].data, rest);
    });
}

template <class T>
void crossed(Run&, Rows<T> first, Rows<T> second, Rows<T> u, Rows<T> spread, Rows<T> children) {
  Index pairs = first.size(0), variables = first.size(1);
  second.expect(pairs, variables), u.expect(pairs, variables), spread.expect(pairs, variables);
  for (Index i = 0; i < pairs; ++i)
    across<T>(variables, [&](auto load, auto store) {
      auto rest = load(u[i].data), a = load(first[i].data), b = load(second[i].data);
      auto crosses = split_bit(rest), swaps = split_bit(rest);
      auto shift = crosses * (load(spread[i].data) * (1 - 2 * swaps) - 1) * (a - b) * T(0.5);
      store(children[i].data, a + shift), store(children[pairs + i].data, b - shift);
    });
}

template <class T>
void guided_differential(Run&, Rows<T> x, Row<Index> base, Row<Index> guide, Row<Index> first,
                         Row<Index> second, Row<T> factor, Row<T> rate, Rows<T> u, Rows<T> child) {
  Index count = base.size(), variables = x.size(1);
  guide.expect(count), first.expect(count), second.expect(count);
  factor.expect(count), rate.expect(count), u.expect(count, variables);
  auto point = [&](Index i) { return require(0 <= i && i < x.size(0)), x[i].data; };
  for (Index i = 0; i < count; ++i) {
    const T *origin = point(base[i]), *towards = point(guide[i]);
    const T *a = point(first[i]), *b = point(second[i]);
    const T* draws = u[i].data;
    T *row = child[i].data, scale = factor[i], odds = rate[i];
    across<T>(variables, [&](auto load, auto store) {
      auto move = (load(towards) - load(origin)) + (load(a) - load(b));
      decltype(move) none{};
      store(row, move * ((odds - load(draws) > 0 ? none + 1 : none) * scale) + load(origin));
    });
  }
}

template <class T>
void room_to_bound(Run& run, Rows<T> x, Row<T> site_logs, double site_scale, Row<T> direction,
                   Rows<T> lower, Rows<T> upper, Rows<T> span, Row<T> room) {
  Index points = x.size(0), variables = x.size(1), inside = 0;
  require(points > 0 && x.strides[0] == variables);
  direction.expect(site_logs.size());
  Box<T> box(lower, upper, span, variables);
  auto measure = [&](Index draw, Index site, Index, Index j) {
    T value = clip(x.data[site], box.lower[j], box.upper[j]);
    T gaps[] = {box.upper[j] - value, value - box.lower[j]};
    T share = gaps[direction[draw] < 0] / box.span[j];
    room[draw] = share > 0 ? at_most(share, T(1)) : 0;
    inside = draw + 1;
  };
  each_site<T>(run, site_logs, site_scale, points, variables, measure);
  while (inside < site_logs.size()) measure(inside, points * variables - 1, points - 1, variables - 1);
}

}  // namespace kernels

KERNEL(uniform_block)
KERNEL(region_draws)
KERNEL(breed_in_regions)
KERNEL(mutate_within)
KERNEL(differential_in_pools)
KERNEL(sparse_differential)
KERNEL(share_first_draw)
KERNEL(spread_terms)
KERNEL(crossed)
KERNEL(guided_differential)
KERNEL(room_to_bound)
