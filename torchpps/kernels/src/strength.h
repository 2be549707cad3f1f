// SPEA2's fitness and thinning, as in ops/strength.py and ops/thinning.py.
#pragma once

#include "distances.h"

template <class T> class Thinner {
 public:
  using L = Lanes<T>;
  using Vector = typename L::Vector;

  Thinner(Run& run, const Cloud<T>& cloud)
      : cloud_(cloud), gone_(run.filled<T>(cloud.padded, infinity<T>)),
        nearest_(run.filled<T>(cloud.padded, infinity<T>)), row_(run.scratch<T>(cloud.padded)),
        other_row_(run.scratch<T>(cloud.padded)) {
    std::fill_n(gone_, cloud.count, T(0));
    for (int i = 0; i < cloud.count; ++i) find_nearest(i);
  }

  bool is_left(int point) const { return gone_[point] == 0; }

  void drop_most_crowded() {
    T least = least_of(nearest_, cloud_.padded);
    int loser = -1, copies = 0;
    each_match(nearest_, cloud_.padded, [&](int) { return least; }, [&](int i) {
      if (loser >= 0 && cloud_.are_copies(i, loser)) return void(++copies);
      fill_row(i, other_row_);
      if (loser >= 0 && !sorts_before(other_row_, row_, least)) return;
      loser = i, copies = 0;
      std::swap(row_, other_row_);
    });
    gone_[loser] = nearest_[loser] = infinity<T>;
    if (copies > 1) return;  // They stand in for it, to each other too.
    auto to_loser = [&](int start) {
      Vector distance = L::load(row_ + start);
      return distance < infinity<T> ? distance : Vector{} - 1;
    };
    each_match(nearest_, cloud_.padded, to_loser, [&](int i) { find_nearest(i); });
  }

 private:
  const Cloud<T>& cloud_;
  T *gone_, *nearest_, *row_, *other_row_;  // `gone_` is 0 for a point that is left, or else inf.

  void fill_row(int point, T* row) {
    for (int j = 0; j < cloud_.padded; j += L::count)
      L::store(row + j, cloud_.distances(point, cloud_, j) + L::load(gone_ + j));
    row[point] = infinity<T>;
  }

  void find_nearest(int point) {
    fill_row(point, other_row_);
    nearest_[point] = least_of(other_row_, cloud_.padded);
  }

  // How many of a row's distances are above `level`, and the least of them.
  std::pair<Index, T> above(const T* row, T level) const {
    using Counts = typename Lanes<Key<T>>::Vector;
    Vector never = Vector{} + infinity<T>, least = never;
    Counts counts{};
    for (int j = 0; j < cloud_.padded; j += L::count) {
      Vector next = L::load(row + j);
      counts -= Counts(next > level);
      next = next > level ? next : never;
      least = next < least ? next : least;
    }
    std::pair<Index, T> all{0, infinity<T>};
    for (int lane = 0; lane < L::count; ++lane)
      all = {all.first + counts[lane], std::min<T>(all.second, least[lane])};
    return all;
  }

  // Compares two rows as if they were sorted, from their common least value. Few levels decide.
  bool sorts_before(const T* row, const T* other, T level) const {
    while (level < infinity<T>) {
      auto own = above(row, level), theirs = above(other, level);
      if (own != theirs) return own < theirs;
      level = own.second;
    }
    return false;
  }
};

// For each point, the summed strengths of those that dominate it.
template <class T> Key<T>* raw_fitness(Run& run, const Cloud<T>& cloud, const T* tier) {
  using L = Lanes<T>;
  using Counts = Lanes<Key<T>>;
  using Mask = typename Counts::Vector;
  Key<T> *raw = run.filled<Key<T>>(cloud.padded, 0), *beaten = run.scratch<Key<T>>(cloud.padded);
  const int axes = cloud.axes, padded = cloud.padded;
  const T* values = cloud.axis(0);
  for (int i = 0; i < cloud.count; ++i) {
    Mask counts{};
    T own_tier = tier[i];
    for (int j = 0; j < padded; j += L::count) {
      Mask is_better{}, is_worse{};
      const T* row = values;
      for (int k = 0; k < axes; ++k, row += padded) {
        auto theirs = L::load(row + j);
        is_better |= Mask(row[i] < theirs), is_worse |= Mask(row[i] > theirs);
      }
      auto tiers = L::load(tier + j);
      Mask beats = Mask(own_tier < tiers) | (Mask(own_tier == tiers) & is_better & ~is_worse);
      Counts::store(beaten + j, beats);
      counts -= beats;
    }
    Key<T> strength = 0;
    for (int lane = 0; lane < L::count; ++lane) strength += counts[lane];
    if (!strength) continue;
    for (int j = 0; j < padded; j += L::count)
      Counts::store(raw + j, Counts::load(raw + j) + (Counts::load(beaten + j) & strength));
  }
  return raw;
}

// Writes the best `quota` of `members`, the fittest first. If `is_within` epsilon, their violation
// is one more objective, and otherwise it comes before the objectives.
template <class T>
void select_group(Run& run, View<T, 2> f, const T* violation, bool is_within, const int* members,
                  int count, int quota, Index* selected) {
  if (!quota) return;
  int objectives = f.size(0);
  auto criterion = [&](int k) -> const T* { return k < objectives ? f[k].data : violation; };
  Cloud<T> cloud(run, objectives + is_within, criterion, members, count);
  T* tier = run.filled<T>(cloud.padded, std::numeric_limits<T>::quiet_NaN());
  for (int i = 0; i < count; ++i) tier[i] = is_within ? 0 : violation[members[i]];
  Key<T>* raw = raw_fitness(run, cloud, tier);

  Sorter<Key<T>> sorter(run, count);
  Key<T> cut = sorter.kth(raw, count, quota - 1);
  int *chosen = run.scratch<int>(count), size = 0;
  for (int i = 0; i < count; ++i) chosen[size] = i, size += raw[i] <= cut;
  if (cut == 0 && size > quota) {
    Cloud<T> front(run, objectives, [&](int k) { return cloud.axis(k); }, chosen, size);
    Thinner<T> thinner(run, front);
    for (int left = size; left > quota; --left) thinner.drop_most_crowded();
    size = 0;
    for (int i = 0; i < front.count; ++i) chosen[size] = chosen[i], size += thinner.is_left(i);
  }

  int depth = 1;
  while ((depth + 1) * (depth + 1) <= count) ++depth;
  Key<T>* density = run.scratch<Key<T>>(count);
  cloud.nearest(run, chosen, size, depth, [&](int i, auto distance_at) {
    density[chosen[i]] = -key_of(distance_at(depth - 1));
  });
  const Key<T>* fitness[] = {raw, density};
  sorter.sort(chosen, size, fitness, 2);
  for (int i = 0; i < quota; ++i) selected[i] = members[chosen[i]];
}

namespace kernels {

template <class T>
void select_by_strength(Run& run, Rows<T> f, Row<T> violation, Row<T> epsilon, Row<Index> selected) {
  int points = f.size(1), quota = selected.size();
  violation.expect(points);
  require(f.size(0) > 0 && quota <= points && !has_nan(violation.data, points));
  for (Index k = 0; k < f.size(0); ++k) require(!has_nan(f[k].data, points));
  int *within = run.scratch<int>(points), *beyond = run.scratch<int>(points), near = 0, far = 0;
  for (int i = 0; i < points; ++i) {
    bool is_within = epsilon.size() && violation[i] <= epsilon[0];
    within[near] = beyond[far] = i;
    near += is_within, far += !is_within;
  }
  int first = std::min(near, quota);
  select_group<T>(run, f, violation.data, true, within, near, first, selected.data);
  select_group<T>(run, f, violation.data, false, beyond, far, quota - first, selected.data + first);
}

}  // namespace kernels

KERNEL(select_by_strength)
