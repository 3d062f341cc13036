#pragma once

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
  bool leased = false;
};

struct SharedQuestion {
  SharedKey key;
  std::string name;  // "<limit>:<key label>"
  bool charges = true;
  Nanos waited = 0;  // by this request, on its earlier questions
};

// Where counts shared by a fleet are kept. Every method is safe from any thread, and none blocks.
class SharedStore {
 public:
  // Nothing means that the store failed. It may be called on any thread.
  using Callback = std::function<void(std::optional<Outcome>)>;

  virtual ~SharedStore() = default;

  virtual bool available() const = 0;
  // A refusal that is already known, at no cost to the key.
  virtual std::optional<Outcome> known_refusal(const SharedKey& key, Nanos now) = 0;
  // Charges a request from tokens in hand, or refuses it from memory. Nothing means that the store must be
  // asked.
  virtual std::optional<Outcome> charge_in_hand(const SharedKey& key, Nanos now) = 0;
  virtual void ask(SharedQuestion question, Nanos now, Callback callback) = 0;
  virtual void refund(const SharedQuestion& question, std::int64_t receipt, Nanos now) = 0;
};

}  // namespace rlbpf
