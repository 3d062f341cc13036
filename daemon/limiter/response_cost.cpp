#include "limiter/response_cost.hpp"

namespace rlbpf {
namespace {

class ReserveOnly final : public ResponseCost {
 public:
  explicit ReserveOnly(const Cost& cost) : cost_(cost) {}
  void read_head(std::span<const Header>) override {}
  std::int64_t total() const override { return cost_.amount; }

 private:
  const Cost& cost_;
};

}  // namespace

std::unique_ptr<ResponseCost> ResponseCost::make(const Cost& cost) {
  return std::make_unique<ReserveOnly>(cost);
}

}  // namespace rlbpf
