// Stable sorts of points by integer keys, quick for the few dozen of a sub-region.
#pragma once

#include "numbers.h"

template <class K> bool are_equal(const K* keys, int count) {
  if (keys[0] != keys[count - 1]) return false;
  K differences = 0;
  for (int i = 0; i < count; ++i) differences |= keys[i] ^ keys[0];
  return !differences;
}

template <class K> class Sorter {
 public:
  Sorter(Run& run, Index most)
      : keys_(run.scratch<K>(most)), spare_keys_(run.scratch<K>(most)),
        spare_order_(run.scratch<int>(most)) {}

  // Each sort says whether any keys differed.
  bool sort(int* order, int count, const K* key_of_point) {
    K* __restrict keys = keys_;
    for (int i = 0; i < count; ++i) keys[i] = key_of_point[order[i]];
    return sort_along(order, keys_, count);
  }

  // By the first of `columns`, where that ties by the second, and so on.
  bool sort(int* order, int count, const K* const* columns, int depth) {
    bool differ = sort(order, count, columns[0]);
    if (depth == 1) return differ;
    const K* first = columns[0];
    for (int end = 1; end < count; ++end) {
      K key = first[order[end]];
      if (key != first[order[end - 1]]) continue;
      int start = end - 1;
      while (end + 1 < count && first[order[end + 1]] == key) ++end;
      // Most ties are a point and its copy.
      if (end - start > 1 || end_of_tie(order, start, end + 1, columns + 1, depth - 1) <= end)
        differ |= sort(order + start, end + 1 - start, columns + 1, depth - 1);
    }
    return differ;
  }

  // By `keys`, which has one for each place of `order`, and is used up.
  bool sort_along(int* order, K* keys, int count) {
    if (count < 2 || are_equal(keys, count)) return false;
    if (count <= kMostCounted) return count_smaller(order, keys, count), true;
    Buckets buckets(keys, count);
    int ends[kBuckets + 1] = {};
    for (int i = 0; i < count; ++i) ++ends[buckets.of(keys[i]) + 1];
    for (int b = 0; b < kBuckets; ++b) ends[b + 1] += ends[b];
    for (int i = 0; i < count; ++i) {
      int place = ends[buckets.of(keys[i])]++;
      spare_keys_[place] = keys[i], spare_order_[place] = order[i];
    }
    std::copy_n(spare_keys_, count, keys);
    std::copy_n(spare_order_, count, order);
    // Neighbouring buckets are sorted together, as long as they are few enough to count.
    for (int b = 0, start = 0; b < kBuckets; ++b)
      if (b == kBuckets - 1 || ends[b + 1] - start > kMostCounted / 3) {
        sort_along(order + start, keys + start, ends[b] - start);
        start = ends[b];
      }
    return true;
  }

  static int end_of_tie(const int* order, int start, int count, const K* const* columns, int depth) {
    int end = start + 1;
    for (; end < count; ++end)
      for (int c = 0; c < depth; ++c)
        if (columns[c][order[end]] != columns[c][order[start]]) return end;
    return end;
  }

  // The key at `place` in rising order.
  K kth(const K* keys, int count, int place) {
    while (true) {
      Buckets buckets(keys, count);
      if (!buckets.differ) return keys[0];
      int sizes[kBuckets] = {}, bucket = 0, kept = 0;
      for (int i = 0; i < count; ++i) ++sizes[buckets.of(keys[i])];
      while (place >= sizes[bucket]) place -= sizes[bucket++];
      for (int i = 0; i < count; ++i) {
        K key = keys_[kept] = keys[i];
        kept += buckets.of(key) == bucket;
      }
      keys = keys_, count = kept;
    }
  }

 private:
  static constexpr int kMostCounted = 96, kBuckets = 64;
  K *keys_, *spare_keys_;
  int* spare_order_;

  // Equal stretches of the keys' range.
  struct Buckets {
    using Unsigned = std::make_unsigned_t<K>;
    K least;
    int shift = 0;
    bool differ;

    Buckets(const K* keys, int count) {
      K low = keys[0], high = keys[0];
      for (int i = 0; i < count; ++i) low = std::min(low, keys[i]), high = std::max(high, keys[i]);
      least = low, differ = low != high;
      if (differ) shift = std::max(0, 58 - __builtin_clzll(Unsigned(high) - Unsigned(low)));
    }
    int of(K key) const { return (Unsigned(key) - Unsigned(least)) >> shift; }
  };

  // A key's place is the number of smaller ones. That takes no branch, and vectorizes.
  void count_smaller(int* order, const K* keys, int count) {
    using L = Lanes<K>;
    K* smaller = spare_keys_;
    for (int i = 0; i < count; i += 2 * L::count) {
      typename L::Vector one = L::load(keys + i), two = L::load(keys + i + L::count), a{}, b{};
      for (int j = 0; j < count; ++j) a -= one > keys[j], b -= two > keys[j];
      L::store(smaller + i, a), L::store(smaller + i + L::count, b);
    }
    unsigned char ties[kMostCounted] = {};
    for (int i = 0; i < count; ++i) spare_order_[smaller[i] + ties[smaller[i]]++] = order[i];
    std::copy_n(spare_order_, count, order);
  }
};

template <class T> Key<T>* keys_of(Run& run, const T* values, Index count) {
  require(!has_nan(values, count));
  Key<T>* keys = run.scratch<Key<T>>(count);
  for (Index i = 0; i < count; ++i) keys[i] = key_of(values[i]);
  return keys;
}

inline int* all_points(Run& run, int count) {
  int* order = run.scratch<int>(count);
  for (int i = 0; i < count; ++i) order[i] = i;
  return order;
}
