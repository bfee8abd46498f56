/*
 * Filters the packets for the service addresses, and steers each to the node that has its
 * connection. Every way through ends in one reason, which is counted and decides the verdict.
 */
#include "map.h"
#include "xdp_rewrite.h"

#include <xdp/xdp_helpers.h>

/* Not a reason: the packet goes on to the next step. */
#define UNDECIDED XDP_REASON_COUNT
/* Nor is this: the worker takes the packet from here, and counts it. */
#define DEFERRED (XDP_REASON_COUNT + 1)

/*
 * Newer kernels refuse a program that resizes packets a place in libxdp's dispatcher. There the
 * shared one runs, and hands what needs resizing to the worker, through a queue on the same CPU.
 */
enum role {
	ROLE_WHOLE,
	ROLE_SHARED,
	ROLE_WORKER
};

PINNED_MAP(blocked_ipv4_v1, LPM_TRIE, struct xdp_ipv4_network, __u8, XDP_MAX_BLOCKED,
	   BPF_F_NO_PREALLOC);
PINNED_MAP(blocked_ipv6_v1, LPM_TRIE, struct xdp_ipv6_network, __u8, XDP_MAX_BLOCKED,
	   BPF_F_NO_PREALLOC);
PINNED_MAP(sources_v1, LRU_HASH, struct xdp_address, struct xdp_source, XDP_MAX_SOURCES, 0);
PINNED_MAP(services_v1, HASH, struct xdp_service, __u8, XDP_MAX_SERVICES, BPF_F_NO_PREALLOC);
PINNED_MAP(members_v1, HASH, __u32, struct xdp_member, XDP_MAX_MEMBERS, 0);
PINNED_MAP(terms_v1, HASH, __u32, struct xdp_terms, XDP_MAX_MEMBERS, BPF_F_NO_PREALLOC);
PINNED_MAP(heartbeats_v1, HASH, __u32, struct xdp_heartbeats, XDP_MAX_MEMBERS, 0);
PINNED_MAP(uneven_v1, HASH, struct xdp_uneven, __u32, XDP_MAX_UNEVEN, BPF_F_NO_PREALLOC);
PINNED_MAP(flows_v1, ARRAY, __u32, struct xdp_bucket, XDP_BUCKETS, 0);
PINNED_MAP(xdp_settings_v1, ARRAY, __u32, struct xdp_settings, 1, 0);
PINNED_MAP(xdp_counts_v1, PERCPU_ARRAY, __u32, struct xdp_counts, 1, 0);

/* The loader gives it an entry for each CPU. */
MAP(workers, CPUMAP, __u32, struct bpf_cpumap_val, 1, 0);

/* Tells this program from the one that it replaces, while a dispatcher runs both. */
const volatile __u64 token;

/* Ahead of programs with the default priority, which then see packets decapsulated. */
struct {
	__uint(priority, 20);
	__uint(XDP_PASS, 1);
} XDP_RUN_CONFIG(ringside_xdp), XDP_RUN_CONFIG(ringside_shared);

/* Where a packet has been, and may still go. */
struct route {
	struct xdp_bucket bucket;
	__u8 hops, flags;
};

/* By this node, or by another member to which it can be steered. */
INLINE bool is_served(const struct xdp_address *address, __be16 port, __u8 protocol)
{
	struct xdp_uneven key = { { *address, bpf_ntohs(port), protocol }, 0 };

	return bpf_map_lookup_elem(&services_v1, &key.service) ||
	       bpf_map_lookup_elem(&uneven_v1, &key);
}

/* Undecided for a service's TCP and ICMP errors, and for the tunnel. */
static __noinline enum xdp_reason classify(const struct xdp_md *context, struct packet *packet,
					   __u64 service_bits)
{
	const struct flow *flow = &packet->flow;
	const struct tcphdr *tcp;

	if (!parse_frame(context, packet))
		return XDP_REASON_other;

	__u8 protocol = packet->protocol;
	bool is_icmp = protocol == (packet->is_ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6);
	bool hides_protocol = !packet->is_ipv4 && is_extension(protocol);

	if (packet->oddity == XDP_REASON_later_fragment || hides_protocol)
		return (protocol == IPPROTO_TCP || hides_protocol) &&
				       is_served(&flow->service, 0, 0)
			       ? packet->oddity
			       : XDP_REASON_other;
	if (is_icmp ? !parse_icmp_error(context, packet)
		    : (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP) ||
			      !parse_ports(context, packet))
		return XDP_REASON_other;
	if (!(service_bits & xdp_service_bit(&flow->service, bpf_ntohs(flow->service_port))) ||
	    !is_served(&flow->service, flow->service_port, is_icmp ? IPPROTO_TCP : protocol))
		return XDP_REASON_other;
	if (packet->oddity != XDP_REASON_other)
		return packet->oddity;
	if (protocol != IPPROTO_TCP)
		return packet_is_whole(context, packet, sizeof(struct udphdr))
			       ? UNDECIDED
			       : XDP_REASON_malformed;
	tcp = FRAME_AT(context, packet->transport_offset, struct tcphdr);
	if (!tcp || tcp->doff < 5 || !packet_is_whole(context, packet, tcp->doff * 4))
		return XDP_REASON_malformed;
	packet->is_syn = tcp->syn && !tcp->ack;
	return UNDECIDED;
}

/* The daemon looks whether the count moves. */
INLINE void note_heartbeat(__u32 sender, __u8 state)
{
	const struct xdp_heartbeats *before = bpf_map_lookup_elem(&heartbeats_v1, &sender);
	struct xdp_heartbeats now = { before ? before->count + 1 : 1, state };

	bpf_map_update_elem(&heartbeats_v1, &sender, &now, BPF_ANY);
}

/* Leaves the client's packet in the frame, and the rest of its way in `route`. */
INLINE enum xdp_reason leave_tunnel(struct xdp_md *context, const struct packet *packet,
				    struct route *route)
{
	const struct tunnel *tunnel = FRAME_AT(context, packet->transport_offset, struct tunnel);
	const struct xdp_member *member;
	__u32 sender;

	if (!packet_is_whole(context, packet, sizeof(struct udphdr) + 1))
		return XDP_REASON_probe;
	if (!tunnel || !packet_is_whole(context, packet, sizeof(*tunnel)))
		return XDP_REASON_malformed;
	if (tunnel->header.version != XDP_TUNNEL_VERSION)
		return XDP_REASON_tunnel_version;
	sender = bpf_ntohl(tunnel->header.sender);
	member = bpf_map_lookup_elem(&members_v1, &sender);
	if (!member || !address_equal(&member->address, &packet->source) ||
	    xdp_is_ipv4(&member->address) != packet->is_ipv4)
		return XDP_REASON_stranger;
	if (tunnel->header.flags & XDP_TUNNEL_HEARTBEAT) {
		note_heartbeat(sender, tunnel->header.state);
		return XDP_REASON_probe;
	}
	if (!packet_is_whole(context, packet, sizeof(*tunnel) + 1))
		return XDP_REASON_malformed;
	route->hops = tunnel->header.hops;
	route->flags = tunnel->header.flags;
	if (!route->hops || route->hops > XDP_CANDIDATES)
		return XDP_REASON_hop_limit;
	for (int i = 1; i < XDP_CANDIDATES; i++)
		route->bucket.candidates[i] = bpf_ntohl(tunnel->header.candidates[i - 1]);
	return decapsulate(context, packet) ? UNDECIDED : XDP_REASON_malformed;
}

INLINE bool is_blocked(const struct packet *packet)
{
	struct xdp_ipv6_network network = { .prefix_length = packet->is_ipv4 ? 32 : 128 };

	if (packet->is_ipv4) {
		*(__be32 *)network.address = address_words(&packet->source)[3];
		return bpf_map_lookup_elem(&blocked_ipv4_v1, &network);
	}
	*(struct xdp_address *)network.address = packet->source;
	return bpf_map_lookup_elem(&blocked_ipv6_v1, &network);
}

/* CPUs that race here let a few more SYNs through, which costs less than a lock would. */
INLINE bool exceeds_syn_limit(const struct packet *packet, const struct xdp_settings *settings)
{
	struct xdp_address key = packet->source;
	__u64 now_ns = bpf_ktime_get_ns();
	struct xdp_source *source;

	if (!packet->is_ipv4)
		address_words(&key)[2] = address_words(&key)[3] = 0;
	source = bpf_map_lookup_elem(&sources_v1, &key);
	if (!source) {
		bpf_map_update_elem(&sources_v1, &key,
				    &(struct xdp_source){ now_ns + settings->syn_interval_ns },
				    BPF_NOEXIST);
		return false;
	}

	__u64 paid_until_ns = source->paid_until_ns;

	if (paid_until_ns > now_ns + settings->syn_credit_ns)
		return true;
	source->paid_until_ns =
		(paid_until_ns > now_ns ? paid_until_ns : now_ns) + settings->syn_interval_ns;
	return false;
}

/* Part of the protocol between nodes: they must agree on it. */
INLINE __u32 hash_flow(const struct flow *flow)
{
	__u64 hash = 0;

#pragma unroll
	for (__u32 i = 0; i < sizeof(*flow) / 4; i++)
		hash = (hash + ((const __u32 *)flow)[i]) * 0x9E3779B97F4A7C15ULL;
	return (hash ^ hash >> 32) * 0xD6E8FEB86659FD93ULL >> 32;
}

INLINE struct bpf_sock *find_socket(struct xdp_md *context, const struct packet *packet)
{
	const struct flow *flow = &packet->flow;
	struct bpf_sock_tuple tuple;

	if (!packet->is_ipv4)
		/* A flow is laid out as the tuple of IPv6 is. */
		return bpf_skc_lookup_tcp(context, (void *)flow, sizeof(tuple.ipv6),
					  BPF_F_CURRENT_NETNS, 0);
	tuple.ipv4.saddr = address_words(&flow->client)[3];
	tuple.ipv4.daddr = address_words(&flow->service)[3];
	tuple.ipv4.sport = flow->client_port;
	tuple.ipv4.dport = flow->service_port;
	return bpf_skc_lookup_tcp(context, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
}

INLINE bool returns_cookie(struct xdp_md *context, const struct packet *packet,
			   struct bpf_sock *listener)
{
	/* The shortest IPv4 and TCP headers together are as long as one of IPv6. */
	void *ip = FRAME_AT(context, packet->network_offset, struct ipv6hdr);
	struct tcphdr *tcp = FRAME_AT(context, packet->transport_offset, struct tcphdr);

	return packet->protocol == IPPROTO_TCP && ip && tcp &&
	       !bpf_tcp_check_syncookie(listener, ip, sizeof(struct ipv6hdr), tcp, sizeof(*tcp));
}

/*
 * Whether this node's stack has a use for the packet. Out of its turn, a closed connection does not
 * count: the client may have reused its port for one with an earlier candidate.
 */
static __noinline enum xdp_reason claim(struct xdp_md *context, const struct packet *packet,
					bool in_turn)
{
	struct bpf_sock *socket = find_socket(context, packet);
	enum xdp_reason reason = UNDECIDED;

	if (!socket)
		return UNDECIDED;
	if (socket->state != BPF_TCP_LISTEN) {
		if (in_turn || socket->state != BPF_TCP_TIME_WAIT)
			reason = XDP_REASON_socket;
	} else if (packet->is_syn) {
		reason = XDP_REASON_listener;
	} else if (returns_cookie(context, packet, socket)) {
		reason = XDP_REASON_cookie;
	}
	bpf_sk_release(socket);
	return reason;
}

static __noinline enum xdp_reason forward(struct xdp_md *context, struct packet *packet,
					  const struct route *route,
					  const struct xdp_member *member,
					  const struct xdp_settings *settings)
{
	const struct xdp_terms *terms = bpf_map_lookup_elem(&terms_v1, &member->id);
	struct xdp_tunnel_header header = {
		.version = XDP_TUNNEL_VERSION,
		.hops = route->hops + 1,
		.flags = route->flags,
		.sender = bpf_htonl(settings->self),
	};
	__u32 ifindex = member->next_hop.ifindex;

	/* Only the first node has the router's MAC address, so it answers for the whole way. */
	if (packet->length > settings->inner_mtu)
		return !route->hops && packet->protocol == IPPROTO_TCP &&
				       make_too_big(context, packet, settings->inner_mtu)
			       ? XDP_REASON_too_big
			       : XDP_REASON_no_room;
	for (int i = 1; i < XDP_CANDIDATES; i++)
		header.candidates[i - 1] = bpf_htonl(route->bucket.candidates[i]);
	if (!encapsulate(context, packet, member, &header,
			 terms ? terms->tunnel_port : settings->tunnel_port,
			 hash_flow(&packet->flow)))
		return XDP_REASON_no_room;
	if (ifindex != context->ingress_ifindex)
		packet->redirected = bpf_redirect(ifindex, 0) == XDP_REDIRECT;
	return UNDECIDED;
}

/* Each candidate is struck off as it is asked, so the way ends even if nodes' tables differ. */
INLINE enum xdp_reason ask_candidates(struct xdp_md *context, struct packet *packet,
				      struct route *route, const struct xdp_settings *settings,
				      enum role role)
{
	const struct xdp_member *member = NULL;
	enum xdp_reason reason;
	int turn;

#pragma unroll
	for (turn = 0; turn < XDP_CANDIDATES; turn++) {
		__u32 id = route->bucket.candidates[turn];

		route->bucket.candidates[turn] = 0;
		if (!id)
			continue;
		if (id == settings->self) {
			reason = claim(context, packet, true);
			if (reason != UNDECIDED)
				return reason;
			continue;
		}
		member = bpf_map_lookup_elem(&members_v1, &id);
		if (member && member->next_hop.ifindex)
			break;
		if (!member || member->state != XDP_MEMBER_DEPARTED)
			route->flags |= XDP_TUNNEL_SKIPPED;
		member = NULL;
	}
	/* The stack would reset a connection that may be alive. A drop has the client try again. */
	if (!member)
		return route->flags & XDP_TUNNEL_SKIPPED && !packet->is_syn ? XDP_REASON_no_next_hop
									    : XDP_REASON_unclaimed;
	reason = role == ROLE_SHARED ? DEFERRED : forward(context, packet, route, member, settings);
	if (reason != UNDECIDED)
		return reason;
	return turn ? XDP_REASON_second_chance : XDP_REASON_owner;
}

/* Strikes off the candidates that lack the packet's service. False if this node lacks it. */
static __noinline bool narrow(const struct packet *packet, struct route *route, __u32 self)
{
	const struct flow *flow = &packet->flow;
	struct xdp_uneven key = { { flow->service, bpf_ntohs(flow->service_port), IPPROTO_TCP },
				  0 };
	const __u32 *holder = bpf_map_lookup_elem(&uneven_v1, &key);
	__u32 left = 0;

	if (!holder)
		return true;
#pragma unroll
	for (int i = 0; i < XDP_CANDIDATES; i++) {
		key.member = route->bucket.candidates[i];
		if (bpf_map_lookup_elem(&uneven_v1, &key))
			route->bucket.candidates[i] = 0;
		left |= route->bucket.candidates[i];
	}
	if (!left && !route->hops)
		route->bucket.candidates[0] = *holder;
	key.member = self;
	return !bpf_map_lookup_elem(&uneven_v1, &key);
}

INLINE enum xdp_reason steer(struct xdp_md *context, struct packet *packet, struct route *route,
			     const struct xdp_settings *settings, enum role role)
{
	bool asks_here_first = true;

	if (!route->hops) {
		__u32 index = hash_flow(&packet->flow) % XDP_BUCKETS;
		const struct xdp_bucket *bucket = bpf_map_lookup_elem(&flows_v1, &index);

		if (!settings->self || !bucket || !bucket->candidates[0])
			return XDP_REASON_unsteered;
		route->bucket = *bucket;
		/* A connection stays where it is, whatever the table has come to say. */
		asks_here_first =
			bucket->candidates[0] != settings->self &&
			(!packet->is_syn || bpf_ktime_get_ns() > settings->current_until_ns);
	}
	if (narrow(packet, route, settings->self) && asks_here_first) {
		enum xdp_reason reason = claim(context, packet, route->hops);

		if (reason != UNDECIDED)
			return reason;
	}
	return ask_candidates(context, packet, route, settings, role);
}

INLINE enum xdp_reason judge(struct xdp_md *context, struct packet *packet,
			     const struct xdp_settings *settings, enum role role)
{
	enum xdp_reason reason = classify(context, packet, settings->service_bits);
	struct route route = { 0 };

	if (reason != UNDECIDED)
		return reason;
	if (packet->protocol == IPPROTO_UDP) {
		reason = role == ROLE_SHARED ? DEFERRED : leave_tunnel(context, packet, &route);
		if (reason != UNDECIDED)
			return reason;
		if (classify(context, packet, settings->service_bits) != UNDECIDED ||
		    packet->protocol == IPPROTO_UDP)
			return XDP_REASON_tunnel_payload;
		/* The card has judged the outer packet, and the stack would take that for this one.
		 */
		if (!checksum_holds(context, packet))
			return XDP_REASON_malformed;
	}
	if (is_blocked(packet))
		return XDP_REASON_blocked;
	if (role != ROLE_WORKER && packet->is_syn && !route.hops && settings->syn_interval_ns &&
	    exceeds_syn_limit(packet, settings))
		return XDP_REASON_syn_limit;
	return steer(context, packet, &route, settings, role);
}

enum {
	ACTION_pass = XDP_PASS,
	ACTION_drop = XDP_DROP,
	ACTION_forward = XDP_TX,
	ACTION_reply = XDP_TX
};

static const __u8 actions[] = {
#define X(reason, verdict) ACTION_##verdict,
	XDP_REASONS(X)
#undef X
};

INLINE int run(struct xdp_md *context, enum role role)
{
	__u32 first = 0;
	const struct xdp_settings *settings = bpf_map_lookup_elem(&xdp_settings_v1, &first);
	__u64 *counts = bpf_map_lookup_elem(&xdp_counts_v1, &first);
	struct packet packet = { 0 };
	__u64 reason;

	if (!settings || !counts)
		return XDP_PASS;
	if (role != ROLE_WORKER && settings->only_program && settings->only_program != token)
		return XDP_PASS;
	reason = judge(context, &packet, settings, role);
	if (role == ROLE_SHARED && reason == DEFERRED)
		return bpf_redirect_map(&workers, bpf_get_smp_processor_id(), XDP_DROP);
	asm volatile("" : "+r"(reason));
	if (reason >= XDP_REASON_COUNT)
		return XDP_ABORTED;
	counts[reason]++;
	if (packet.redirected)
		return XDP_REDIRECT;
	if (role == ROLE_WORKER && actions[reason] == XDP_TX)
		return bpf_redirect(context->ingress_ifindex, 0);
	return actions[reason];
}

SEC("xdp")
int ringside_xdp(struct xdp_md *context)
{
	return run(context, ROLE_WHOLE);
}

SEC("xdp")
int ringside_shared(struct xdp_md *context)
{
	return run(context, ROLE_SHARED);
}

SEC("xdp/cpumap")
int ringside_worker(struct xdp_md *context)
{
	return run(context, ROLE_WORKER);
}

/* The check of SYN cookies is open only to programs under a licence that the GPL accepts. */
char licence[] SEC("license") = "Dual BSD/GPL";
