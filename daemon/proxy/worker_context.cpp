#include "proxy/worker_context.hpp"

#include <algorithm>

namespace rlbpf {

void WorkerContext::add_date(std::vector<Header>& headers) {
  if (std::ranges::any_of(headers, [](const Header& header) { return header.is("date"); })) return;
  if (const std::time_t second = loop_.now().wall / kSecond; std::exchange(date_second_, second) != second) {
    std::tm parts{};
    gmtime_r(&second, &parts);
    date_.resize(32);
    date_.resize(std::strftime(date_.data(), date_.size(), "%a, %d %b %Y %H:%M:%S GMT", &parts));
  }
  headers.push_back({"Date", date_});
}

}  // namespace rlbpf
