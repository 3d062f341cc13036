// The cookie stage. In XDP it answers SYNs with cookies while a listener's half-open queue is nearly full. At
// TC it hands the kernel the ACKs that return one. It is a separate object, as it needs BTF and Linux 6.9.
#include <linux/pkt_cls.h>

#include "array.h"
#include "cookie.h"
#include "kernel_types.h"
#include "segment.h"
#include "trial.h"

enum { ADMISSION_BITS = 12 };

struct admission {
  __u64 name;
  __u64 at;
};

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __type(key, __u32);
  __type(value, struct rlbpf_cookie_device);
  __uint(max_entries, 256);
} devices SEC(".maps");

ARRAY_MAP(admissions, BPF_MAP_TYPE_ARRAY, struct admission, 1 << ADMISSION_BITS, 0);
ARRAY_MAP(cookie_counters, BPF_MAP_TYPE_PERCPU_ARRAY, struct rlbpf_cookie_counters, 1, 0);

__u64 crowded_at;  // when a SYN last met a crowded listener

// The options of the client's SYN, packed into our TCP timestamp so that its ACK echoes them.
union remembered {
  __u32 timestamp;
  struct {
    __u32 mss : 16;
    __u32 client_scale : 4;
    __u32 own_scale : 4;
    __u32 has_sack : 1;
  };
};

// Whether a listener's half-open queue is three quarters full, so that the kernel will soon send cookies.
RLBPF_INLINE bool is_crowded(struct bpf_sock* socket) {
  const struct tcp_sock* tcp = socket->state == BPF_TCP_LISTEN ? bpf_skc_to_tcp_sock(socket) : 0;
  if (!tcp || (bpf_core_field_exists(tcp->is_mptcp) && BPF_CORE_READ_BITFIELD(tcp, is_mptcp))) return false;
  const struct sock* listener = (const struct sock*)tcp;
  const __u32 room = listener->sk_max_ack_backlog;
  // While the application accepts nothing, the kernel drops SYNs, which makes clients wait.
  return listener->sk_ack_backlog <= room &&
         (__u32)tcp->inet_conn.icsk_accept_queue.qlen.counter >= room - room / 4;
}

RLBPF_INLINE bool answer(struct xdp_md* xdp, const struct segment* syn,
                         const struct rlbpf_cookie_device* device) {
  const bool is_v6 = syn->flow.is_v6;
  const struct options theirs = read_options(xdp, true, syn);
  const __u16 least_mss = segment_size_of(COOKIE_SMALL_SEGMENTS, is_v6);
  const __u16 mss = theirs.mss ?: least_mss;
  if (theirs.is_signed || mss < least_mss) return false;
  const __s64 cookie =
      make_cookie(&syn->flow, mss < segment_size_of(COOKIE_USUAL_SEGMENTS, is_v6) ? COOKIE_SMALL_SEGMENTS
                                                                                  : COOKIE_USUAL_SEGMENTS);
  if (cookie < 0) return false;
  union remembered remembered = {};
  remembered.mss = mss;
  remembered.client_scale = theirs.window_scale;
  remembered.own_scale = device->window_scale;
  remembered.has_sack = theirs.has_sack;
  const struct options ours = {
      .timestamp = remembered.timestamp,
      .timestamp_echo = theirs.timestamp,
      .mss = device->mtu - (syn->options_at - ETH_HLEN),
      .window_scale = theirs.window_scale == NO_WINDOW_SCALE ? NO_WINDOW_SCALE : device->window_scale,
      .has_sack = theirs.has_sack,
      .has_timestamps = theirs.has_timestamps};
  const struct syn_ack reply = make_syn_ack(&syn->flow, cookie, &ours);
  return write_syn_ack(xdp, syn, &reply);
}

// On many kernels XDP_TX does not wake a veth's peer that has GRO but no XDP program. The frames then wait in
// the peer's ring, and once it is full other packets are dropped too. A redirect always wakes the peer.
RLBPF_INLINE int send_back(const struct xdp_md* xdp, const struct rlbpf_cookie_device* device) {
  return device->is_veth ? (int)bpf_redirect(xdp->ingress_ifindex, 0) : XDP_TX;
}

// The limiter tail-calls this program for the SYNs that it lets in.
SEC("xdp.frags")
int rlbpf_answer(struct xdp_md* xdp) {
  struct segment syn = {};
  if (!read_segment((void*)(long)xdp->data, (void*)(long)xdp->data_end, &syn) || syn.payload_bytes != 0 ||
      syn.flow.header.rst || syn.flow.header.fin)
    return XDP_PASS;
  const struct service_key key = key_of(&syn.flow, xdp->ingress_ifindex);
  const struct rlbpf_cookie_device* device = bpf_map_lookup_elem(&devices, &key.interface);
  struct rlbpf_cookie_counters* counted = element(&cookie_counters, 0);
  if (!device || !counted) return XDP_PASS;
  struct bpf_sock* socket = find_socket(xdp, &syn.flow, true);
  if (!socket) return XDP_PASS;
  const bool crowded = is_crowded(socket);
  bpf_sk_release(socket);
  if (!crowded) return XDP_PASS;
  if (!is_recent(crowded_at, SECOND)) crowded_at = clock_ns(false);
  if (!may_answer(xdp, &key, counted) || !answer(xdp, &syn, device)) return XDP_PASS;
  ++counted->sent;
  return send_back(xdp, device);
}

// The first data may pass TC before the kernel has seen the ACK. Admitted again, that data would be dropped.
RLBPF_INLINE bool was_just_admitted(const struct flow* ack) {
  const __u64 name = name_handshake(ack, 0);
  struct admission* last = element(&admissions, name >> (64 - ADMISSION_BITS));
  if (!last || (last->name == name && is_recent(last->at, TIME_TO_ESTABLISH))) return true;
  *last = (struct admission){name, clock_ns(false)};
  return false;
}

RLBPF_INLINE bool admit(struct __sk_buff* skb, struct bpf_sock* socket, const struct segment* ack,
                        enum cookie cookie) {
  struct sock* listener = (struct sock*)bpf_skc_to_tcp_sock(socket);
  if (!listener || was_just_admitted(&ack->flow)) return false;
  const struct options theirs = read_options(skb, false, ack);
  struct bpf_tcp_req_attrs terms = {.mss = segment_size_of(cookie, ack->flow.is_v6)};
  if (theirs.has_timestamps) {
    const union remembered remembered = {.timestamp = theirs.timestamp_echo};
    terms.tstamp_ok = true;
    terms.rcv_tsval = theirs.timestamp;
    terms.rcv_tsecr = theirs.timestamp_echo;
    terms.mss = remembered.mss;
    terms.sack_ok = remembered.has_sack;
    terms.wscale_ok = remembered.client_scale != NO_WINDOW_SCALE;
    terms.snd_wscale = terms.wscale_ok ? remembered.client_scale : 0;
    terms.rcv_wscale = terms.wscale_ok ? remembered.own_scale : 0;
  }
  return bpf_sk_assign_tcp_reqsk(skb, listener, &terms, sizeof terms) == 0;
}

RLBPF_INLINE bool finishes_request(struct bpf_sock* socket, const struct flow* ack) {
  const struct tcp_request_sock* request = bpf_skc_to_tcp_request_sock(socket);
  return request && request->snt_isn + 1 == bpf_ntohl(ack->header.ack_seq);
}

SEC("tc")
int rlbpf_admit(struct __sk_buff* skb) {
  enum { LONGEST_HEADERS = ETH_HLEN + sizeof(struct ipv6hdr) + sizeof(struct tcphdr) };
  if (likely(!is_recent(crowded_at, EVIDENCE_LASTS))) return TC_ACT_UNSPEC;
  // Some drivers leave the headers outside the part that can be read in place.
  if ((void*)(long)skb->data + LONGEST_HEADERS > (void*)(long)skb->data_end)
    bpf_skb_pull_data(skb, skb->len < LONGEST_HEADERS ? skb->len : LONGEST_HEADERS);
  struct segment ack = {};
  struct rlbpf_cookie_counters* counted = element(&cookie_counters, 0);
  if (!counted || !read_segment((void*)(long)skb->data, (void*)(long)skb->data_end, &ack) ||
      !ack.flow.header.ack || ack.flow.header.syn || ack.flow.header.rst)
    return TC_ACT_UNSPEC;
  struct bpf_sock* socket = find_socket(skb, &ack.flow, true);
  if (!socket) return TC_ACT_UNSPEC;
  const struct service_key key = key_of(&ack.flow, skb->ifindex);
  const bool is_listener = socket->state == BPF_TCP_LISTEN;
  const enum cookie cookie = is_listener ? read_cookie(&ack.flow) : COOKIE_NONE;
  if (cookie != COOKIE_NONE) {
    if (admit(skb, socket, &ack, cookie)) {
      ++counted->admitted;
      note_admission(&key, &ack.flow);
    }
  } else if (is_listener ? carries_kernel_cookie(socket, &ack.flow) : finishes_request(socket, &ack.flow)) {
    if (!was_just_admitted(&ack.flow)) note_kernel_handshake(&key, counted);
  }
  bpf_sk_release(socket);
  return TC_ACT_UNSPEC;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
