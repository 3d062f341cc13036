#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <tuple>
#include <unordered_map>
#include <vector>

namespace rlbpf {

// Finds the heaviest of any number of items in bounded memory. Counts are exact until it first fills,
// and from then on may be too low.
class HeavyHitters {
 public:
  struct Item {
    std::string label;
    std::uint64_t total = 0;
    std::uint64_t refused = 0;
    std::uint64_t cost = 0;
  };
  using Weight = std::uint64_t Item::*;

  HeavyHitters(std::size_t capacity, Weight weight) : capacity_(capacity), weight_(weight) {}

  // `label` is called only for a new item.
  template <typename Label>
  Item& add(std::uint64_t id, std::uint64_t total, std::uint64_t refused, const Label& label) {
    if (items_.size() == capacity_ && !items_.contains(id)) drop_lighter_half();
    const auto [entry, is_new] = items_.try_emplace(id);
    if (is_new) entry->second.label = label();
    entry->second.total += total;
    entry->second.refused += refused;
    return entry->second;
  }

  void merge(const HeavyHitters& other) {
    for (const auto& [id, item] : other.items_)
      add(id, item.total, item.refused, [&] { return item.label; }).cost += item.cost;
  }

  std::vector<Item> heaviest(std::size_t count) const { return heaviest(count, weight_); }
  std::vector<Item> heaviest(std::size_t count, Weight weight) const {
    std::vector<Item> all;
    all.reserve(items_.size());
    for (const auto& [id, item] : items_) all.push_back(item);
    std::ranges::sort(all, [&](const Item& left, const Item& right) {
      return std::tie(right.*weight, left.label) < std::tie(left.*weight, right.label);
    });
    all.resize(std::min(count, all.size()));
    return all;
  }

 private:
  void drop_lighter_half() {
    std::vector<std::uint64_t> weights;
    weights.reserve(items_.size());
    for (const auto& [id, item] : items_) weights.push_back(item.*weight_);
    const auto middle = weights.begin() + std::ssize(weights) / 2;
    std::ranges::nth_element(weights, middle);
    std::erase_if(items_, [&](const auto& entry) { return entry.second.*weight_ <= *middle; });
  }

  std::size_t capacity_;
  Weight weight_;
  std::unordered_map<std::uint64_t, Item> items_;
};

}  // namespace rlbpf
