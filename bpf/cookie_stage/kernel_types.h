// The few parts of the kernel that the stage uses. libbpf finds their true offsets in the kernel's BTF.
#pragma once

#include "prelude.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
typedef struct {
  int counter;
} atomic_t;

struct sock {
  __u32 sk_ack_backlog;
  __u32 sk_max_ack_backlog;
};

struct request_sock_queue {
  atomic_t qlen;
};

struct inet_connection_sock {
  struct request_sock_queue icsk_accept_queue;
};

struct tcp_sock {
  struct inet_connection_sock inet_conn;
  bool is_mptcp;
};

struct tcp_request_sock {
  __u32 snt_isn;
};
#pragma clang attribute pop

struct bpf_tcp_req_attrs {
  __u32 rcv_tsval;
  __u32 rcv_tsecr;
  __u16 mss;
  __u8 rcv_wscale;
  __u8 snd_wscale;
  __u8 ecn_ok;
  __u8 wscale_ok;
  __u8 sack_ok;
  __u8 tstamp_ok;
  __u8 usec_ts_ok;
  __u8 reserved[3];
};

extern int bpf_sk_assign_tcp_reqsk(struct __sk_buff* skb, struct sock* listener,
                                   struct bpf_tcp_req_attrs* attrs, int size) __ksym;
