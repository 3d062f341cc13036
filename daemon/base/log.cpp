#include "base/log.hpp"

#include <spdlog/async_logger.h>
#include <spdlog/details/thread_pool.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <array>

#include "base/json_text.hpp"

namespace rlbpf::log {
namespace {

constexpr std::size_t kQueuedLines = 1024;
constexpr std::array kSpdlogLevels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                   spdlog::level::err};

struct Output {
  std::shared_ptr<spdlog::details::thread_pool> writer;
  std::shared_ptr<spdlog::logger> logger =
      std::make_shared<spdlog::logger>("rlbpf", std::make_shared<spdlog::sinks::stderr_sink_mt>());
  Format format = Format::text;
};

Output& output() {
  static Output instance;
  return instance;
}

}  // namespace

void configure(Level level, Format format) {
  Output& out = output();
  out.format = format;
  // A reader of standard error that stalls must cost old lines, never requests.
  out.writer = std::make_shared<spdlog::details::thread_pool>(kQueuedLines, 1);
  out.logger = std::make_shared<spdlog::async_logger>("rlbpf", out.logger->sinks().front(), out.writer,
                                                      spdlog::async_overflow_policy::overrun_oldest);
  out.logger->set_level(kSpdlogLevels.at(static_cast<std::size_t>(level)));
  out.logger->set_pattern(format == Format::json ? R"({"time":"%Y-%m-%dT%T.%eZ","level":"%l","message":%v})"
                                                 : "%Y-%m-%dT%T.%eZ [%l] %v",
                          spdlog::pattern_time_type::utc);
}

void finish() { output().writer.reset(); }

void write(Level level, std::string_view message) {
  const Output& out = output();
  std::string quoted;
  if (out.format == Format::json) {
    append_json_string(quoted, message);
    message = quoted;
  }
  out.logger->log(kSpdlogLevels.at(static_cast<std::size_t>(level)),
                  spdlog::string_view_t(message.data(), message.size()));
}

}  // namespace rlbpf::log
