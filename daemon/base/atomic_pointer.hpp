#pragma once

#include <memory>
#include <mutex>
#include <utility>

namespace rlbpf {

// A shared_ptr that one thread may replace while others read it. In libstdc++ 12, a load of
// std::atomic<std::shared_ptr> unlocks with relaxed order, and so races with the next store.
template <typename T>
class AtomicPointer {
 public:
  explicit AtomicPointer(std::shared_ptr<T> pointer = nullptr) : pointer_(std::move(pointer)) {}

  std::shared_ptr<T> load() const {
    const std::scoped_lock lock(mutex_);
    return pointer_;
  }
  // The old value is released after the lock.
  AtomicPointer& operator=(std::shared_ptr<T> pointer) {
    const std::scoped_lock lock(mutex_);
    pointer_.swap(pointer);
    return *this;
  }

 private:
  mutable std::mutex mutex_;
  std::shared_ptr<T> pointer_;
};

}  // namespace rlbpf
