// Reads a plain TCP segment, and turns a SYN into its SYN-ACK.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>

#include "connection.h"

enum {
  OPTION_END = 0,
  OPTION_NOP = 1,
  OPTION_MSS = 2,
  OPTION_WINDOW_SCALE = 3,
  OPTION_SACK_PERMITTED = 4,
  OPTION_TIMESTAMPS = 8,
  OPTION_MD5 = 19,
  OPTION_AUTHENTICATION = 29,
  MOST_OPTIONS = 16,
  MOST_OPTION_BYTES = 40,
  MOST_WINDOW_SCALE = 14,
  NO_WINDOW_SCALE = 15,
};

struct options {
  __u32 timestamp;
  __u32 timestamp_echo;
  __u16 mss;  // 0 if there is none
  __u8 window_scale;
  bool has_sack;
  bool has_timestamps;
  bool is_signed;
};

struct segment {
  struct flow flow;
  __u32 options_at;
  __u32 option_bytes;
  __u32 payload_bytes;
};

// Reads untagged, unfragmented TCP with no IP options. False for anything else, which is left to the kernel.
RLBPF_INLINE bool read_segment(const void* start, const void* end, struct segment* segment) {
  const struct ethhdr* link = start;
  const struct iphdr* v4 = start + ETH_HLEN;
  const struct ipv6hdr* v6 = start + ETH_HLEN;
  struct flow* flow = &segment->flow;
  if ((const void*)(v4 + 1) + sizeof flow->header > end || (link->h_dest[0] | link->h_source[0]) & 1)
    return false;
  __u32 tcp_bytes = 0;
  if (link->h_proto == bpf_htons(ETH_P_IP)) {
    if (v4->version != 4 || v4->ihl != 5 || v4->protocol != IPPROTO_TCP || v4->frag_off & bpf_htons(0x3fff))
      return false;
    flow->source.low = (__u64)v4->saddr << 32;
    flow->destination.low = (__u64)v4->daddr << 32;
    __builtin_memcpy(&flow->header, v4 + 1, sizeof flow->header);
    segment->options_at = ETH_HLEN + sizeof *v4 + sizeof flow->header;
    tcp_bytes = bpf_ntohs(v4->tot_len) - sizeof *v4;
  } else {
    if (link->h_proto != bpf_htons(ETH_P_IPV6) || (const void*)(v6 + 1) + sizeof flow->header > end ||
        v6->version != 6 || v6->nexthdr != IPPROTO_TCP)
      return false;
    flow->is_v6 = true;
    __builtin_memcpy(&flow->source, &v6->saddr, sizeof flow->source);
    __builtin_memcpy(&flow->destination, &v6->daddr, sizeof flow->destination);
    __builtin_memcpy(&flow->header, v6 + 1, sizeof flow->header);
    segment->options_at = ETH_HLEN + sizeof *v6 + sizeof flow->header;
    tcp_bytes = bpf_ntohs(v6->payload_len);
  }
  const __u32 header_bytes = flow->header.doff * 4;
  segment->option_bytes = header_bytes - sizeof flow->header;
  segment->payload_bytes = tcp_bytes - header_bytes;
  return header_bytes >= sizeof flow->header && header_bytes <= tcp_bytes;
}

struct option_reader {
  __u8 bytes[80];  // room to read a whole option at any 6-bit offset
  __u32 offset;
  struct options found;
};

RLBPF_INLINE __u32 read_u32(const __u8* bytes) {
  return bytes[0] << 24 | bytes[1] << 16 | bytes[2] << 8 | bytes[3];
}

// False at the end. Global, so that it is verified once.
__noinline int read_option(struct option_reader* reader) {
  if (!reader || reader->offset >= MOST_OPTION_BYTES) return false;
  __u64 offset = reader->offset;
  KEEP_IN_REGISTER(offset);
  const __u8* option = reader->bytes + offset % 64;
  const __u8 kind = option[0];
  const __u8 length = kind == OPTION_NOP ? 1 : option[1];
  if (kind == OPTION_END || length == 0) return false;
  struct options* found = &reader->found;
  if (kind == OPTION_MSS && length == 4) found->mss = option[2] << 8 | option[3];
  if (kind == OPTION_WINDOW_SCALE && length == 3)
    found->window_scale = option[2] < MOST_WINDOW_SCALE ? option[2] : MOST_WINDOW_SCALE;
  if (kind == OPTION_SACK_PERMITTED && length == 2) found->has_sack = true;
  if (kind == OPTION_MD5 || kind == OPTION_AUTHENTICATION) found->is_signed = true;
  if (kind == OPTION_TIMESTAMPS && length == 10) {
    found->has_timestamps = true;
    found->timestamp = read_u32(option + 2);
    found->timestamp_echo = read_u32(option + 6);
  }
  reader->offset += length;
  return true;
}

RLBPF_INLINE struct options read_options(void* context, bool is_xdp, const struct segment* segment) {
  struct option_reader reader = {.found.window_scale = NO_WINDOW_SCALE};
  __u64 size = segment->option_bytes;
  KEEP_IN_REGISTER(size);
  if (size < 4 || size > MOST_OPTION_BYTES) return reader.found;
  is_xdp ? bpf_xdp_load_bytes(context, segment->options_at, reader.bytes, size)
         : bpf_skb_load_bytes(context, segment->options_at, reader.bytes, size);
  for (int i = 0; i < MOST_OPTIONS && read_option(&reader); ++i) {
  }
  return reader.found;
}

RLBPF_INLINE __u64 sum_words(const void* bytes, __u32 size) {
  __u64 sum = 0;
#pragma unroll
  for (__u32 i = 0; i < size / 4; ++i) sum += ((const __u32 __attribute__((may_alias))*)bytes)[i];
  return sum;
}

RLBPF_INLINE __u16 checksum_of(__u64 sum) {
  for (int i = 0; i < 3; ++i) sum = (sum & 0xffff) + (sum >> 16);
  return ~sum;
}

struct syn_ack {
  struct tcphdr header;
  __u32 options[5];
};

// Without timestamps, the SYN-ACK's only option is the MSS.
RLBPF_INLINE struct syn_ack make_syn_ack(const struct flow* syn, __u32 sequence, const struct options* ours) {
  enum { WINDOW = 29200, TWO_NOPS = OPTION_NOP << 8 | OPTION_NOP };
  struct syn_ack reply = {};
  reply.header =
      (struct tcphdr){.source = syn->header.dest,
                      .dest = syn->header.source,
                      .seq = bpf_htonl(sequence),
                      .ack_seq = bpf_htonl(bpf_ntohl(syn->header.seq) + 1),
                      .doff = ours->has_timestamps ? sizeof reply / 4 : sizeof reply.header / 4 + 1,
                      .syn = 1,
                      .ack = 1,
                      .window = bpf_htons(WINDOW)};
  reply.options[0] = bpf_htonl(OPTION_MSS << 24 | 4 << 16 | ours->mss);
  if (ours->has_timestamps) {
    const __u32 sack = ours->has_sack ? OPTION_SACK_PERMITTED << 8 | 2 : TWO_NOPS;
    reply.options[1] = bpf_htonl(sack << 16 | OPTION_TIMESTAMPS << 8 | 10);
    reply.options[2] = bpf_htonl(ours->timestamp);
    reply.options[3] = bpf_htonl(ours->timestamp_echo);
    if (ours->window_scale != NO_WINDOW_SCALE)
      reply.options[4] =
          bpf_htonl(OPTION_NOP << 24 | OPTION_WINDOW_SCALE << 16 | 3 << 8 | ours->window_scale);
  }
  reply.header.check = checksum_of(
      sum_words(&reply, sizeof reply) + sum_words(&syn->source, sizeof syn->source) +
      sum_words(&syn->destination, sizeof syn->destination) + bpf_htons(IPPROTO_TCP + reply.header.doff * 4));
  return reply;
}

// Puts the reply in the place of the SYN. False if the frame is untouched.
RLBPF_INLINE bool write_syn_ack(struct xdp_md* xdp, const struct segment* syn, const struct syn_ack* reply) {
  enum { HOP_LIMIT = 64, DONT_FRAGMENT = 0x4000, SHORT_REPLY = sizeof(struct tcphdr) + 4 };
  const struct flow* flow = &syn->flow;
  const __u32 tcp_at = syn->options_at - sizeof reply->header;
  const __u32 tcp_bytes = reply->header.doff * 4;
  struct ethhdr link;
  if (bpf_xdp_load_bytes(xdp, 0, &link, sizeof link) != 0 ||
      bpf_xdp_adjust_tail(xdp, (int)(tcp_at + tcp_bytes - bpf_xdp_get_buff_len(xdp))) != 0)
    return false;
  bpf_xdp_store_bytes(xdp, 0, link.h_source, ETH_ALEN);
  bpf_xdp_store_bytes(xdp, ETH_ALEN, link.h_dest, ETH_ALEN);
  if (flow->is_v6) {
    struct ipv6hdr ip = {
        .version = 6, .payload_len = bpf_htons(tcp_bytes), .nexthdr = IPPROTO_TCP, .hop_limit = HOP_LIMIT};
    __builtin_memcpy(&ip.saddr, &flow->destination, sizeof ip.saddr);
    __builtin_memcpy(&ip.daddr, &flow->source, sizeof ip.daddr);
    bpf_xdp_store_bytes(xdp, ETH_HLEN, &ip, sizeof ip);
  } else {
    struct iphdr ip = {.version = 4,
                       .ihl = 5,
                       .tot_len = bpf_htons(sizeof ip + tcp_bytes),
                       .frag_off = bpf_htons(DONT_FRAGMENT),
                       .ttl = HOP_LIMIT,
                       .protocol = IPPROTO_TCP};
    ip.saddr = flow->destination.low >> 32;
    ip.daddr = flow->source.low >> 32;
    ip.check = checksum_of(sum_words(&ip, sizeof ip));
    bpf_xdp_store_bytes(xdp, ETH_HLEN, &ip, sizeof ip);
  }
  bpf_xdp_store_bytes(xdp, tcp_at, (void*)reply, tcp_bytes == SHORT_REPLY ? SHORT_REPLY : sizeof *reply);
  return true;
}
