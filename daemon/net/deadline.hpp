#pragma once

#include <boost/intrusive/list.hpp>

#include "net/event_loop.hpp"

namespace rlbpf {

using ListHook = boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
// A list that its members leave when they are destroyed.
template <typename T>
using MemberList = boost::intrusive::list<T, boost::intrusive::base_hook<ListHook>,
                                          boost::intrusive::constant_time_size<false>>;

class Deadline;

// Deadlines of one length. They expire in the order in which they were set, so setting one is a move to
// the end of a list and needs no timer call.
class DeadlineQueue {
 public:
  explicit DeadlineQueue(Nanos length) : length_(length) {}

  // Wakes the tasks whose deadlines have passed.
  void expire(Nanos now);
  // The task that has waited longest, if any.
  Task* oldest() const;
  // The first of the `most` oldest tasks for which `is_wanted(task, time waited)` holds, if any.
  template <typename IsWanted>
  Task* find(Nanos now, int most, IsWanted is_wanted) const;
  Nanos length() const { return length_; }

 private:
  friend class Deadline;

  Nanos length_;
  MemberList<Deadline> waiting_;
};

// A time limit that wakes its task when it passes.
class Deadline : public ListHook {
 public:
  explicit Deadline(Task& task) : task_(task) {}

  void restart(DeadlineQueue& queue) {
    clear();
    queue_ = &queue;
    due_ = task_.loop().now().steady + queue.length_;
    queue.waiting_.push_back(*this);
  }
  // Leaves a deadline of the same queue running.
  void keep(DeadlineQueue& queue) {
    if (queue_ != &queue) restart(queue);
  }
  void clear() {
    unlink();
    queue_ = nullptr;
  }
  bool is_of(const DeadlineQueue& queue) const { return queue_ == &queue; }
  bool is_set() const { return queue_ != nullptr; }
  bool expired() const { return queue_ != nullptr && !is_linked(); }

 private:
  friend class DeadlineQueue;

  Task& task_;
  DeadlineQueue* queue_ = nullptr;
  Nanos due_ = 0;
};

inline Task* DeadlineQueue::oldest() const { return waiting_.empty() ? nullptr : &waiting_.front().task_; }

template <typename IsWanted>
Task* DeadlineQueue::find(Nanos now, int most, IsWanted is_wanted) const {
  for (auto each = waiting_.begin(); each != waiting_.end() && most-- > 0; ++each) {
    if (is_wanted(each->task_, now - (each->due_ - length_))) return &each->task_;
  }
  return nullptr;
}

inline void DeadlineQueue::expire(Nanos now) {
  while (!waiting_.empty() && waiting_.front().due_ <= now) {
    waiting_.front().task_.wake();
    waiting_.pop_front();
  }
}

}  // namespace rlbpf
