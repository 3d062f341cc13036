#include "kernel/program.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <limiter.skel.h>

#include <cstring>
#include <ranges>

#include "base/log.hpp"
#include "base/text.hpp"
#include "kernel/capture.hpp"
#include "kernel/libbpf_options.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kLogTail = 600;

// libbpf reports the verifier's reasons, and the kernel's for refusing an attachment, only as log lines.
thread_local std::string library_log;

int keep_library_line(libbpf_print_level level, const char* format, va_list arguments) {
  char* line = nullptr;
  if (level != LIBBPF_WARN || vasprintf(&line, format, arguments) < 0) return 0;
  library_log += line;
  std::free(line);
  if (library_log.size() > kLogTail) library_log.erase(0, library_log.size() - kLogTail);
  return 0;
}

[[maybe_unused]] const auto kPreviousPrinter = libbpf_set_print(keep_library_line);

struct Table {
  const char* name;
  std::span<const std::byte> bytes;
  std::size_t entries;

  template <typename T>
  Table(const char* map_name, const std::vector<T>& items)
      : name(map_name), bytes(std::as_bytes(std::span(items))), entries(items.size()) {}
};

Failure failure(std::string_view step) {
  const std::string cause = describe_errno();
  return fail("cannot {} the BPF programs, which need Linux 6.1 or later: {}\n{}", step, cause,
              trim(library_log));
}

void add(rlbpf_tally& sum, const rlbpf_tally& more) {
  sum.packets += more.packets;
  sum.bytes += more.bytes;
}

}  // namespace

struct Program::UsageRing {
  static int receive(void* self, void* data, std::size_t) {
    const auto& ring = *static_cast<UsageRing*>(self);
    const auto& report = *static_cast<rlbpf_usage*>(data);
    const auto& [name, rule] = ring.rules.at(report.rule);
    (*ring.take)({.bucket = report.bucket_hash,
                  .rule = name,
                  .in_bytes = report.in_bytes != 0,
                  .client = Address::from_bytes(&report.client, sizeof report.client),
                  .used = Nanos{report.quanta} << (RLBPF_QUANTUM_SHIFT - RLBPF_TIME_SHIFT),
                  .depth = static_cast<Nanos>((report.in_bytes != 0 ? rule.bytes : rule.packets).depth >>
                                              RLBPF_TIME_SHIFT)});
    return 0;
  }

  std::vector<std::pair<std::string, rlbpf_rule>> rules;
  const std::function<void(const BucketUsage&)>* take = nullptr;
  std::unique_ptr<ring_buffer, void (*)(ring_buffer*)> buffer{nullptr, ring_buffer__free};
};

void Program::Close::operator()(bpf_object* object) const { bpf_object__close(object); }

std::span<const char> Program::embedded_object() {
  std::size_t size = 0;
  const auto* bytes = static_cast<const char*>(limiter_bpf__elf_bytes(&size));
  return {bytes, size};
}

Result<Program::Object> Program::open(std::string_view name) const {
  library_log.clear();
  LibbpfOptions<bpf_object_open_opts> options;
  options.object_name = "rlbpf";
  Object object(bpf_object__open_mem(bytes_.data(), bytes_.size(), &options));
  if (!object) return failure("open");
  for (bpf_program* each = nullptr; (each = bpf_object__next_program(object.get(), each)) != nullptr;) {
    bpf_program__set_autoload(each, bpf_program__name(each) == name);
  }
  return object;
}

Result<Program> Program::load(const KernelImage& image, const Ledger& ledger, std::span<const char> object,
                              const Capture* capture) {
  Program program;
  program.labels_ = image.labels;
  program.counts_handshakes_ = image.config->handshake_rules != 0;
  program.is_capturing_ = capture != nullptr;
  program.bytes_ = object;
  auto opened = program.open({});
  RLBPF_CHECK(opened);
  program.object_ = std::move(*opened);
  const auto map = [&](const char* name) {
    return bpf_object__find_map_by_name(program.object_.get(), name);
  };

  const std::array tables{Table("spans", image.spans), Table("v4_ranges", image.v4_ranges),
                          Table("v6_ranges", image.v6_ranges),
                          Table("address_classes", image.address_classes)};
  for (const Table& table : tables) bpf_map__set_max_entries(map(table.name), table.entries);
  if (bpf_map__set_initial_value(map(".rodata.config"), image.config.get(), sizeof *image.config) != 0)
    return failure("configure");
  for (const auto& [name, fd] : ledger.shared_maps()) {
    if (bpf_map__reuse_fd(map(name), fd) != 0) return failure("configure");
  }
  if (capture != nullptr && (bpf_map__reuse_fd(map("capture_ring"), capture->ring_fd()) != 0 ||
                             bpf_map__reuse_fd(map("capture_state"), capture->state_fd()) != 0)) {
    return failure("configure");
  }
  if (bpf_object__load(program.object_.get()) != 0) return failure("load");

  if (capture != nullptr) {
    const std::uint32_t key = 0;
    const rlbpf_capture_filter filter = capture->filter_for(image);
    if (bpf_map_update_elem(program.map_fd("capture_filter"), &key, &filter, BPF_ANY) != 0)
      return failure("set the capture filter of");
  }
  for (const Table& table : tables) {
    const auto memory = map_array<std::byte>(program.map_fd(table.name), table.bytes.size());
    if (!memory) return failure("fill the lists of");
    std::memcpy(memory.get(), table.bytes.data(), table.bytes.size());
  }
  if (image.config->any_shared != 0) {
    UsageRing& ring = *(program.usage_ = std::make_shared<UsageRing>());
    for (std::size_t i = 0; i < RLBPF_MOST_USER_RULES; ++i)
      ring.rules.emplace_back(image.labels[i].name, image.config->rules[i]);
    ring.buffer.reset(ring_buffer__new(program.map_fd("usage"), UsageRing::receive, &ring, nullptr));
    if (!ring.buffer) return failure("listen to");
  }
  return program;
}

Result<int> Program::fd(Hook hook, Framing framing) const {
  if (const auto known = programs_.find({hook, framing}); known != programs_.end())
    return known->second.second;
  const std::string name =
      std::string(hook == Hook::xdp ? "rlbpf_xdp" : "rlbpf_tc") + (framing == Framing::bare_ip ? "_ip" : "");
  auto object = open(name);
  RLBPF_CHECK(object);
  const bpf_map* shared = nullptr;
  for (bpf_map* map = nullptr; (map = bpf_object__next_map(object->get(), map)) != nullptr;) {
    shared = bpf_object__next_map(object_.get(), shared);
    if (bpf_map__reuse_fd(map, bpf_map__fd(shared)) != 0) return failure("configure");
  }
  if (bpf_object__load(object->get()) != 0) return failure("load");
  const int loaded = bpf_program__fd(bpf_object__find_program_by_name(object->get(), name.c_str()));
  programs_[{hook, framing}] = {std::move(*object), loaded};
  return loaded;
}

std::vector<std::pair<Hook, Framing>> Program::verified() const {
  const auto variants = std::views::keys(programs_);
  return {variants.begin(), variants.end()};
}

std::vector<std::string> Program::dropping_rules() const {
  std::vector<std::string> names;
  for (std::size_t index = 0; index < labels_.size(); ++index) {
    const RuleLabel& label = labels_[index];
    if (!label.name.empty() && label.mode == Mode::block && index != RLBPF_RULE_ALLOW &&
        index != RLBPF_RULE_UNMATCHED)
      names.push_back(label.name);
  }
  return names;
}

int Program::map_fd(const char* name) const { return bpf_object__find_map_fd_by_name(object_.get(), name); }

void Program::take_usage(const std::function<void(const BucketUsage&)>& take) const {
  if (!usage_) return;
  usage_->take = &take;
  ring_buffer__consume(usage_->buffer.get());
}

std::vector<rlbpf_counters> Program::read_counters() const {
  std::vector<rlbpf_counters> per_cpu(libbpf_num_possible_cpus());
  const std::uint32_t key = 0;
  if (bpf_map_lookup_elem(map_fd("counters"), &key, per_cpu.data()) == 0) return per_cpu;
  log::warning("cannot read the kernel's counters: {}", describe_errno());
  return {};
}

void Program::read_samples(SampleCursor& cursor, const std::function<void(const PacketSample&)>& take) const {
  const std::vector<rlbpf_counters> per_cpu = read_counters();
  const bool is_first = cursor.empty();
  cursor.resize(per_cpu.size());
  for (std::size_t cpu = 0; cpu < per_cpu.size(); ++cpu) {
    const std::uint64_t taken = per_cpu[cpu].samples_taken;
    // If the count has fallen, an apply has replaced the program and its counters.
    const std::uint64_t fresh = is_first ? 0 : taken - (cursor[cpu] <= taken ? cursor[cpu] : 0);
    for (std::uint64_t i = taken - std::min<std::uint64_t>(fresh, RLBPF_SAMPLES); i < taken; ++i) {
      const rlbpf_sample& sample = per_cpu[cpu].samples[i % RLBPF_SAMPLES];
      take({Address::from_bytes(&sample.source, sizeof sample.source), labels_.at(sample.rule).name,
            sample.packets, sample.refused != 0});
    }
    cursor[cpu] = taken;
  }
}

void Program::add_counts_to(PacketTotals& totals) const {
  const std::vector<rlbpf_counters> per_cpu = read_counters();
  for (std::size_t index = 0; index < labels_.size(); ++index) {
    const RuleLabel& label = labels_[index];
    if (label.name.empty()) continue;
    RuleTotals& rule = totals.rules[label.name];
    for (const rlbpf_counters& counters : per_cpu) {
      add(rule.passed, counters.passed[index]);
      add(label.mode == Mode::block ? rule.dropped : rule.passed, counters.refused[index]);
      if (label.mode == Mode::detect) rule.detected += counters.refused[index].packets;
      if (label.mode == Mode::shadow) rule.shadowed += counters.refused[index].packets;
    }
  }
  for (const rlbpf_counters& counters : per_cpu) totals.evictions += counters.evictions;
}

}  // namespace rlbpf
