// A cookie from XDP bypasses routing, NAT and the firewall, any of which may keep it from working. So each
// address and port must first show that its SYNs reach the listener, and then that a cookie made a
// connection.
#pragma once

#include "clock.h"
#include "connection.h"
#include "rlbpf/cookie_layout.h"

#define SECOND 1000000000ULL
#define EVIDENCE_LASTS (120 * SECOND)
#define TIME_TO_ESTABLISH (SECOND / 50)

#define PAUSE_AFTER_FAILURE (600 * SECOND)

// During a trial half of the SYNs get a cookie, and each sign that cookies do not work adds doubt. The trial
// fails at MOST_DOUBT, unless a cookie makes a connection first.
enum { DOUBT_OF_KERNEL_HANDSHAKE = 1, DOUBT_OF_LOST_ADMISSION = 6, MOST_DOUBT = 12 };

struct service_key {
  struct rlbpf_address address;
  __u32 interface;
  __u32 port;
};

// What is known of one address and port. CPUs write it without a lock: a torn write loses one observation.
struct service {
  __u64 reached_at;   // the kernel itself last finished a handshake
  __u64 worked_at;    // a cookie last made a connection
  __u64 admitted_at;  // 0 unless `admitted` is still to be looked for
  struct flow admitted;
  __u64 failed_at;
  __u32 doubt;
};

struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __type(key, struct service_key);
  __type(value, struct service);
  __uint(max_entries, 1024);
} services SEC(".maps");

RLBPF_INLINE bool is_recent(__u64 moment, __u64 span) {
  return moment && (__s64)(clock_ns(false) - moment) < (__s64)span;
}

RLBPF_INLINE struct service_key key_of(const struct flow* flow, __u32 interface) {
  return (struct service_key){flow->destination, interface, flow->header.dest};
}

RLBPF_INLINE void add_doubt(struct service* service, __u32 doubt, struct rlbpf_cookie_counters* counted) {
  if (is_recent(service->worked_at, EVIDENCE_LASTS) || is_recent(service->failed_at, PAUSE_AFTER_FAILURE))
    return;
  service->doubt += doubt;
  if (service->doubt < MOST_DOUBT) return;
  service->doubt = 0;
  service->failed_at = clock_ns(false);
  ++counted->trials_failed;
}

RLBPF_INLINE void note_kernel_handshake(const struct service_key* key,
                                        struct rlbpf_cookie_counters* counted) {
  struct service* service = bpf_map_lookup_elem(&services, key);
  if (!service) {
    struct service first = {};
    first.reached_at = clock_ns(false);
    bpf_map_update_elem(&services, key, &first, BPF_NOEXIST);
    return;
  }
  service->reached_at = clock_ns(false);
  add_doubt(service, DOUBT_OF_KERNEL_HANDSHAKE, counted);
}

RLBPF_INLINE void note_admission(const struct service_key* key, const struct flow* ack) {
  struct service* service = bpf_map_lookup_elem(&services, key);
  if (!service || ack->header.fin || service->admitted_at || is_recent(service->worked_at, SECOND)) return;
  service->admitted = *ack;
  service->admitted_at = clock_ns(false);
}

RLBPF_INLINE void look_for_admitted(struct xdp_md* xdp, struct service* service,
                                    struct rlbpf_cookie_counters* counted) {
  struct bpf_sock* socket = find_socket(xdp, &service->admitted, true);
  const __u32 state = socket ? socket->state : BPF_TCP_LISTEN;
  if (socket) bpf_sk_release(socket);
  // A firewall that drops the ACK may pass the FIN of a client that gives up, and that makes a connection
  // too.
  const bool is_early = is_recent(service->admitted_at, TIME_TO_ESTABLISH);
  if (state == BPF_TCP_ESTABLISHED || (is_early && state != BPF_TCP_LISTEN)) {
    service->worked_at = clock_ns(false);
    service->doubt = 0;
    ++counted->trials_passed;
  } else if (is_early) {
    return;
  } else {
    add_doubt(service, DOUBT_OF_LOST_ADMISSION, counted);
  }
  service->admitted_at = 0;
}

RLBPF_INLINE bool may_answer(struct xdp_md* xdp, const struct service_key* key,
                             struct rlbpf_cookie_counters* counted) {
  struct service* service = bpf_map_lookup_elem(&services, key);
  if (!service) return false;
  if (service->admitted_at) look_for_admitted(xdp, service, counted);
  if (is_recent(service->worked_at, EVIDENCE_LASTS)) return true;
  return is_recent(service->reached_at, EVIDENCE_LASTS) &&
         !is_recent(service->failed_at, PAUSE_AFTER_FAILURE) && bpf_get_prandom_u32() % 2 == 0;
}
