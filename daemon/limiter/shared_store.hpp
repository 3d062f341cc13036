#pragma once

#include <absl/functional/function_ref.h>

#include <functional>
#include <optional>
#include <string>

#include "limiter/key_table.hpp"
#include "limiter/meter.hpp"

namespace rlbpf {

// One key of one meter, counted across gateways.
struct SharedKey {
  Fingerprint fingerprint = 0;
  Meter meter;
  Sync sync = Sync::exact;

  // A loan would know neither a request's turn in a queue nor the capacity of its route.
  bool borrows_ahead() const { return sync != Sync::exact && meter.queue == 0 && !meter.varies_by_route; }
  // The store learns of a share as one sum, in which a late refund could not find its charge.
  bool has_share() const { return sync == Sync::async && borrows_ahead() && !meter.settles_later; }
};

// A request's charge or peek of one shared key.
struct SharedQuestion {
  SharedKey key;
  std::string name;     // "<limit>:<key label>"
  bool charges = true;  // or only peeks
  std::int64_t amount = 1;
  Nanos waited = 0;  // by this request, on its earlier questions
};

// A refusal that counts toward a ban.
struct Strike {
  const Limit& limit;
  Address address;
  Prefix client;
  bool is_enforced = true;
};

// Where counts shared by a fleet are kept. Every method is safe from any thread, and none blocks.
class SharedStore {
 public:
  // Nothing means that the store failed. It may be called on any thread.
  using Callback = std::function<void(std::optional<Outcome>)>;
  // Gives a question's name, which takes a digest to make and is seldom needed.
  using Name = absl::FunctionRef<std::string()>;

  virtual ~SharedStore() = default;

  virtual bool available() const = 0;
  // A refusal that is already known, at no cost to the key.
  virtual std::optional<Outcome> known_refusal(const SharedKey& key, std::int64_t amount, Nanos now) = 0;
  // Charges without the store, or refuses from memory. Nothing means that the store must be asked.
  virtual std::optional<Outcome> charge_in_hand(const SharedKey& key, std::int64_t amount, Name name,
                                                Nanos now) = 0;
  // Whether the store is likely to refuse, judging by its last answer and the requests that wait for its
  // next.
  virtual bool seems_spent(const SharedKey& key, std::int64_t amount, Nanos now) = 0;
  virtual void ask(SharedQuestion question, Nanos now, Callback callback) = 0;
  // For use while the store is down: counts locally from its last answer, and reports that use later.
  virtual Outcome count_alone(const SharedQuestion& question, Nanos now) = 0;
  // Takes the amount whether it is there or not, without waiting.
  virtual void debit(const SharedQuestion& question, Nanos now) = 0;
  // `charged` is the outcome of the charge that is refunded.
  virtual void refund(const SharedQuestion& question, const Outcome& charged, Nanos now) = 0;
  virtual void add_strike(const Strike&) {}
};

}  // namespace rlbpf
