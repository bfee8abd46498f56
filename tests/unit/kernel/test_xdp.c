/* Frames in, verdicts and frames out. Each test runs for both families, with 0 to 2 VLAN tags. */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "kernel/object.h"
#include "kernel/terms.h"
#include "kernel/xdp_sockets.h"

#include <cmocka.h>

#define CLIENT_PORT 40000
#define SYN_BURST 50
#define NOTHING ((struct frame){ 0 })
#define TABLE(...) xdp_rig_set_table(xdp, (struct xdp_bucket){ { __VA_ARGS__ } })
#define EXPECT(packet, reason) expect(packet, XDP_REASON_##reason)

static struct kernel_xdp *xdp;
static struct rig_family family;
static bool is_ipv4;
static unsigned tags;
static bool seen[XDP_REASON_COUNT];

static const struct {
	const char *name, *verdict;
} reasons[] = {
#define X(reason, verdict) { #reason, #verdict },
	XDP_REASONS(X)
#undef X
};

struct outcome {
	enum xdp_reason reason;
	uint32_t action;
	struct frame frame;
};

static struct outcome run(const struct frame *frame, size_t length)
{
	uint64_t before[XDP_REASON_COUNT], after[XDP_REASON_COUNT], counted = 0;
	struct outcome outcome = { 0 };
	LIBBPF_OPTS(bpf_test_run_opts, options, .data_in = frame->bytes, .data_size_in = length,
		    .data_out = outcome.frame.bytes, .data_size_out = sizeof(outcome.frame.bytes));

	assert_true(kernel_read_counters(xdp->counts_fd, before, XDP_REASON_COUNT));
	assert_int_equal(bpf_prog_test_run_opts(xdp->program_fd, &options), 0);
	assert_true(kernel_read_counters(xdp->counts_fd, after, XDP_REASON_COUNT));
	for (unsigned i = 0; i < XDP_REASON_COUNT; i++) {
		counted += after[i] - before[i];
		if (after[i] != before[i])
			outcome.reason = i;
	}
	assert_int_equal(counted, 1);
	outcome.action = options.retval;
	outcome.frame.length = options.data_size_out;
	return outcome;
}

static void assert_same(struct frame frame, struct frame expected)
{
	assert_int_equal(frame.length, expected.length);
	assert_memory_equal(frame.bytes, expected.bytes, frame.length);
}

/* A frame that is cut short is dropped, or goes untouched to a stack that will drop it. */
static void cut_at_every_length(const struct frame *frame)
{
	for (size_t length = 14; length < frame->length; length++) {
		struct outcome outcome = run(frame, length);

		if (outcome.action == XDP_DROP)
			continue;
		assert_int_equal(outcome.action, XDP_PASS);
		assert_in_range(outcome.reason, XDP_REASON_other, XDP_REASON_later_fragment);
		assert_int_equal(outcome.frame.length, length);
		assert_memory_equal(outcome.frame.bytes, frame->bytes, length);
	}
}

static struct frame expect(struct frame packet, enum xdp_reason reason)
{
	struct frame frame = frame_ethernet(packet, tags);
	struct outcome outcome = run(&frame, frame.length);
	char verdict = reasons[reason].verdict[0];

	assert_string_equal(reasons[outcome.reason].name, reasons[reason].name);
	assert_int_equal(outcome.action, verdict == 'p'	  ? XDP_PASS
					 : verdict == 'd' ? XDP_DROP
							  : XDP_TX);
	if (reason == XDP_REASON_other)
		assert_same(outcome.frame, frame);
	cut_at_every_length(&frame);
	seen[reason] = true;
	return outcome.frame;
}

static struct frame segment(uint8_t flags)
{
	return frame_segment(&family, CLIENT_PORT, flags);
}

static struct frame to_service(struct frame payload, uint8_t protocol)
{
	return frame_ip(payload, family.client, family.service, protocol);
}

static struct frame tunnel(struct frame packet, struct xdp_tunnel_header header, const char *from,
			   const char *to)
{
	header.sender = htonl(header.sender);
	for (size_t i = 0; i < ARRAY_LENGTH(header.candidates); i++)
		header.candidates[i] = htonl(header.candidates[i]);
	return frame_ip(frame_udp(frame_prepend(packet, &header, sizeof(header)), RIG_TUNNEL_PORT),
			from, to, IPPROTO_UDP);
}

static struct frame from_peer(struct frame packet, uint8_t hops, uint32_t next)
{
	return tunnel(packet,
		      (struct xdp_tunnel_header){ 1, hops, 0, 0, family.peer_id, { 0, next } },
		      family.peer, family.self);
}

/* Returns the outer source port. */
static uint16_t assert_sent(struct frame frame, struct frame packet, const struct rig_family *way,
			    struct xdp_tunnel_header header)
{
	struct frame expected = frame_ethernet(tunnel(packet, header, way->self, way->peer), 0);
	uint8_t *port = frame.bytes + 14 + (way == &rig_ipv4 ? 20 : 40);
	uint16_t source_port = port[0] << 8 | port[1];

	memcpy(expected.bytes, "targetorigin", 12);
	port[0] = port[1] = 0;
	assert_same(frame, expected);
	return source_port;
}

static struct frame icmp_too_big(struct frame quoted, uint16_t mtu, const char *from,
				 const char *to)
{
	uint8_t protocol = is_ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6;
	uint8_t header[8] = { is_ipv4 ? 3 : 2, is_ipv4 ? 4 : 0, [6] = mtu >> 8, mtu & 0xff };
	struct frame message = frame_prepend(quoted, header, sizeof(header));
	uint16_t sum =
		rig_checksum(message.bytes, message.length,
			     is_ipv4 ? 0 : rig_pseudo_sum(from, to, protocol, message.length));

	memcpy(message.bytes + 2, &sum, sizeof(sum));
	return frame_ip(message, from, to, protocol);
}

/* From a router, about a reply of which it quotes 8 bytes of TCP. */
static struct frame complaint(uint16_t service_port, uint16_t client_port)
{
	struct frame reply = frame_ip(frame_tcp(NOTHING, service_port, client_port, TH_ACK),
				      family.service, family.client, IPPROTO_TCP);

	reply.length -= 12;
	return icmp_too_big(reply, 1280, family.elsewhere, family.service);
}

static int start_listening(void)
{
	family.client = family.service;
	return rig_listen_on(is_ipv4);
}

/* ---- Tests ---- */

static void what_is_not_for_a_service_passes_untouched(void)
{
	struct frame arp = frame_ethernet(segment(TH_SYN), tags);
	struct frame deep = frame_ethernet(segment(TH_SYN), 3);

	family.client = is_ipv4 ? "203.0.113.1" : "2001:db8:bad::1";
	TABLE(RIG_PEER);
	EXPECT(segment(TH_SYN), blocked);
	EXPECT(to_service(frame_tcp(NOTHING, CLIENT_PORT, 22, TH_SYN), IPPROTO_TCP), other);
	EXPECT(to_service(frame_udp(NOTHING, RIG_PORT), IPPROTO_UDP), other);
	EXPECT(to_service(frame_udp(NOTHING, RIG_TUNNEL_PORT), IPPROTO_UDP), other);
	EXPECT(to_service(frame_tcp(NOTHING, CLIENT_PORT, RIG_PORT, 0), IPPROTO_SCTP), other);
	EXPECT(complaint(179, CLIENT_PORT), other);
	family.service = family.elsewhere;
	EXPECT(segment(TH_SYN), other);
	memcpy(arp.bytes + 12 + 4 * tags, "\x08\x06", 2);
	assert_int_equal(run(&arp, arp.length).reason, XDP_REASON_other);
	assert_int_equal(run(&deep, deep.length).reason, XDP_REASON_other);
}

static void the_block_list_matches_prefixes(void)
{
	TABLE(0);
	family.client = is_ipv4 ? "203.0.113.127" : "2001:db8:bad:ffff::1";
	EXPECT(segment(TH_ACK), blocked);
	EXPECT(from_peer(segment(TH_ACK), 1, 0), blocked);
	family.client = is_ipv4 ? "203.0.113.128" : "2001:db8:bae::1";
	EXPECT(segment(TH_ACK), unsteered);
}

static void syns_are_limited_by_source(void)
{
	struct xdp_settings usual = kernel_xdp_settings(xdp), slow = usual;
	char client[64];

	/* The rig's rate is one a second; this leaves no time for a refill. */
	slow.syn_interval_ns *= 3600;
	slow.syn_credit_ns *= 3600;
	kernel_xdp_set_settings(xdp, &slow);
	TABLE(0);
	family.client = client;
	for (unsigned i = 0; i <= SYN_BURST; i++) {
		snprintf(client, sizeof(client), is_ipv4 ? "198.18.%u.1" : "2001:db8:5:%u::%x",
			 tags, i);
		expect(segment(TH_SYN),
		       i < SYN_BURST ? XDP_REASON_unsteered : XDP_REASON_syn_limit);
	}
	EXPECT(segment(TH_ACK), unsteered);
	EXPECT(from_peer(segment(TH_SYN), 1, 0), unclaimed);
	snprintf(client, sizeof(client), is_ipv4 ? "198.18.%u.2" : "2001:db8:5:1%u::1", tags);
	EXPECT(segment(TH_SYN), unsteered);
	kernel_xdp_set_settings(xdp, &usual);
}

static void a_packet_goes_to_its_owner_over_either_family(void)
{
	struct xdp_tunnel_header header = { 1, 1, 0, 0, RIG_SELF, { 7, RIG_SELF, 9 } };
	uint16_t port;

	TABLE(RIG_PEER, 7, RIG_SELF, 9);
	port = assert_sent(EXPECT(segment(TH_SYN), owner), segment(TH_SYN), &rig_ipv4, header);
	TABLE(RIG_PEER6, 7, RIG_SELF, 9);
	assert_int_equal(
		assert_sent(EXPECT(segment(TH_ACK), owner), segment(TH_ACK), &rig_ipv6, header),
		port);
	assert_int_equal(assert_sent(EXPECT(complaint(RIG_PORT, CLIENT_PORT), owner),
				     complaint(RIG_PORT, CLIENT_PORT), &rig_ipv6, header),
			 port);
}

static void a_next_hop_may_have_a_vlan_and_another_interface(void)
{
	struct frame frame = frame_ethernet(segment(TH_ACK), tags);
	uint32_t id = RIG_PEER, tagged_id = 20;
	struct xdp_member member;
	struct outcome outcome;

	assert_int_equal(bpf_map_lookup_elem(xdp->members_fd, &id, &member), 0);
	member.next_hop.vlan = 0x123;
	member.next_hop.ifindex++;
	assert_int_equal(bpf_map_update_elem(xdp->members_fd, &tagged_id, &member, BPF_ANY), 0);
	TABLE(tagged_id);
	outcome = run(&frame, frame.length);
	assert_int_equal(outcome.action, XDP_REDIRECT);
	assert_memory_equal(outcome.frame.bytes, "targetorigin\x81\x00\x01\x23\x08\x00\x45", 19);
}

static void a_node_keeps_what_it_has_a_socket_for(void)
{
	int listener = start_listening(), port = rig_new_port(),
	    client = rig_connect_from(is_ipv4, port);
	int server = accept(listener, NULL, NULL);
	struct frame packet = frame_segment(&family, port, TH_ACK);

	TABLE(RIG_SELF, RIG_PEER);
	EXPECT(segment(TH_SYN), listener);
	EXPECT(segment(TH_ACK), second_chance);
	EXPECT(packet, socket);
	TABLE(RIG_PEER);
	EXPECT(segment(TH_SYN), owner);
	EXPECT(packet, socket);
	EXPECT(complaint(RIG_PORT, port), socket);
	assert_same(EXPECT(from_peer(packet, 2, RIG_PEER), socket), frame_ethernet(packet, tags));

	/* Closed, it is asked only in its turn. */
	close(server);
	assert_int_equal(read(client, &(char){ 0 }, 1), 0);
	close(client);
	for (int i = 0; i < 5000; i++) {
		struct frame frame = frame_ethernet(packet, tags);

		if (run(&frame, frame.length).reason != XDP_REASON_socket)
			break;
		usleep(1000);
	}
	EXPECT(packet, owner);
	EXPECT(from_peer(packet, 1, RIG_PEER), socket);
	close(listener);
}

static void the_last_ack_finds_a_half_open_connection_or_a_cookie(void)
{
	int listener = start_listening(), port = rig_new_port(), client;
	struct tcphdr ack;

	/* Until data comes, the connection stays half open. */
	setsockopt(listener, IPPROTO_TCP, TCP_DEFER_ACCEPT, &(int){ 60 }, sizeof(int));
	client = rig_connect_from(is_ipv4, port);
	EXPECT(from_peer(frame_segment(&family, port, TH_ACK), 2, RIG_PEER), socket);

	rig_set_syncookies("2");
	ack = rig_fetch_cookie(is_ipv4, rig_new_port());
	EXPECT(from_peer(to_service(frame_prepend(NOTHING, &ack, 20), IPPROTO_TCP), 2, RIG_PEER),
	       cookie);
	ack.th_ack ^= htonl(0x5000);
	EXPECT(from_peer(to_service(frame_prepend(NOTHING, &ack, 20), IPPROTO_TCP), 2, RIG_PEER),
	       second_chance);
	rig_set_syncookies("1");
	close(listener);
	close(client);
}

static void second_chances_follow_the_packet_and_end(void)
{
	struct frame packet = segment(TH_ACK);

	TABLE(RIG_PEER6, RIG_PEER6, RIG_PEER6, RIG_PEER6);
	assert_sent(EXPECT(from_peer(packet, 1, RIG_PEER), second_chance), packet, &rig_ipv4,
		    (struct xdp_tunnel_header){ 1, 2, 0, 0, RIG_SELF, { 0 } });
	assert_same(EXPECT(from_peer(packet, 4, 0), unclaimed), frame_ethernet(packet, tags));
	EXPECT(from_peer(packet, 2, RIG_SELF), unclaimed);
	EXPECT(from_peer(packet, 5, RIG_PEER), hop_limit);
	EXPECT(from_peer(packet, 0, RIG_PEER), hop_limit);
}

static void an_owner_that_does_not_listen_hands_syns_on(void)
{
	TABLE(RIG_SELF, RIG_PEER);
	EXPECT(segment(TH_SYN), second_chance);
	EXPECT(from_peer(segment(TH_SYN), 1, RIG_PEER), second_chance);
}

static void a_node_that_may_be_forgotten_keeps_new_connections(void)
{
	struct xdp_settings usual = kernel_xdp_settings(xdp), stale = usual;
	int listener = start_listening();

	stale.current_until_ns = 1;
	kernel_xdp_set_settings(xdp, &stale);
	TABLE(RIG_PEER);
	EXPECT(segment(TH_SYN), listener);
	EXPECT(segment(TH_ACK), owner);
	kernel_xdp_set_settings(xdp, &usual);
	close(listener);
}

static void an_unreachable_member_causes_no_reset(void)
{
	struct xdp_tunnel_header header = { 1, 1, XDP_TUNNEL_SKIPPED, 0, RIG_SELF, { 0 } };

	TABLE(RIG_UNREACHABLE, RIG_PEER);
	assert_sent(EXPECT(segment(TH_ACK), second_chance), segment(TH_ACK), &rig_ipv4, header);
	header.sender = family.peer_id;
	EXPECT(tunnel(segment(TH_ACK), header, family.peer, family.self), no_next_hop);
	TABLE(RIG_UNREACHABLE, RIG_SELF);
	EXPECT(segment(TH_ACK), no_next_hop);
	TABLE(RIG_SELF, RIG_DEPARTED);
	EXPECT(segment(TH_ACK), unclaimed);
}

static void the_tunnel_takes_only_members_packets_for_services(void)
{
	struct xdp_tunnel_header header = { 1, 1, 0, 0, family.peer_id, { 0 } };
	struct frame packet = segment(TH_ACK);

	EXPECT(tunnel(packet, header, family.elsewhere, family.self), stranger);
	header.sender = RIG_PEER;
	EXPECT(tunnel(packet, header, "::ffff:10.0.0.2", rig_ipv6.self), stranger);
	header.sender = 99;
	EXPECT(tunnel(packet, header, family.peer, family.self), stranger);
	header.version = 2;
	EXPECT(tunnel(packet, header, family.peer, family.self), tunnel_version);
	EXPECT(from_peer(to_service(frame_tcp(NOTHING, 1, 22, TH_SYN), IPPROTO_TCP), 1, 0),
	       tunnel_payload);
	EXPECT(from_peer(from_peer(packet, 1, 0), 1, 0), tunnel_payload);
	EXPECT(from_peer(NOTHING, 1, 0), malformed);
	EXPECT(frame_ip(frame_udp(NOTHING, RIG_TUNNEL_PORT), family.peer, family.self, IPPROTO_UDP),
	       probe);
	while (--packet.length >= 10)
		EXPECT(from_peer(packet, 1, 0), tunnel_payload);
}

static void the_sender_of_a_packet_that_does_not_fit_is_told(void)
{
	struct frame data = { .length = RIG_INNER_MTU - segment(0).length }, packet, reply;

	memset(data.bytes, 0xfe, sizeof(data.bytes));
	TABLE(RIG_PEER6);
	EXPECT(to_service(frame_tcp(data, CLIENT_PORT, RIG_PORT, TH_ACK), IPPROTO_TCP), owner);
	data.length++;
	packet = reply = to_service(frame_tcp(data, CLIENT_PORT, RIG_PORT, TH_ACK), IPPROTO_TCP);
	reply.length = 128;
	reply = frame_ethernet(icmp_too_big(reply, RIG_INNER_MTU, family.service, family.client),
			       tags);
	memcpy(reply.bytes, "routera node", 12);
	assert_same(EXPECT(packet, too_big), reply);
	EXPECT(from_peer(packet, 1, RIG_PEER), no_room);
}

/* Every length takes another way through the sum. A frame may also have padding after its packet.
 */
static void a_steered_packet_that_was_damaged_is_dropped(void)
{
	struct frame data = { 0 }, packet, frame;

	for (size_t i = 0; i < sizeof(data.bytes); i++)
		data.bytes[i] = (uint8_t)(i * 131 + 7);
	for (; data.length < 1800; data.length += data.length < 260 ? 1 : 97) {
		packet = to_service(frame_tcp(data, CLIENT_PORT, RIG_PORT, TH_ACK), IPPROTO_TCP);
		frame = frame_ethernet(from_peer(packet, 1, 0), tags);
		assert_int_equal(run(&frame, frame.length).reason, XDP_REASON_unclaimed);
		assert_int_equal(run(&frame, frame.length + 3).reason, XDP_REASON_unclaimed);
		frame.bytes[frame.length - 1] ^= 1;
		assert_int_equal(run(&frame, frame.length).reason, XDP_REASON_malformed);
	}
	packet = complaint(RIG_PORT, CLIENT_PORT);
	EXPECT(from_peer(packet, 1, 0), unclaimed);
	packet.bytes[packet.length - 1] ^= 1;
	EXPECT(from_peer(packet, 1, 0), malformed);
}

static void a_members_heartbeat_is_counted_with_its_state(void)
{
	struct xdp_tunnel_header header = {
		1, 0, XDP_TUNNEL_HEARTBEAT, XDP_MEMBER_DEGRADED, family.peer_id, { 0 }
	};
	struct xdp_heartbeats seen_there;

	bpf_map_delete_elem(xdp->heartbeats_fd, &family.peer_id);
	EXPECT(tunnel(NOTHING, header, family.peer, family.self), probe);
	EXPECT(tunnel(NOTHING, header, family.peer, family.self), probe);
	header.state = XDP_MEMBER_DRAINING;
	EXPECT(tunnel(NOTHING, header, family.elsewhere, family.self), stranger);
	assert_int_equal(bpf_map_lookup_elem(xdp->heartbeats_fd, &family.peer_id, &seen_there), 0);
	assert_int_equal(seen_there.count, 2);
	assert_int_equal(seen_there.state, XDP_MEMBER_DEGRADED);
}

/* One peer has only another service. The other states no terms, so it is taken to have this node's.
 */
static void packets_go_only_to_members_that_have_their_service(void)
{
	static struct roster roster = {
		.self = RIG_SELF,
		.count = 3,
		.members = { { .id = RIG_SELF }, { .id = RIG_PEER }, { .id = RIG_PEER6 } }
	};
	struct xdp_service usual = { rig_address(family.service), RIG_PORT, IPPROTO_TCP };
	struct xdp_service other = { rig_address(family.elsewhere), 8080, IPPROTO_TCP };
	struct frame foreign = frame_ip(frame_tcp(NOTHING, CLIENT_PORT, 8080, TH_SYN),
					family.client, family.elsewhere, IPPROTO_TCP);
	struct xdp_tunnel_header header = { 1, 1, 0, 0, RIG_SELF, { 0 } };
	struct xdp_terms terms = terms_make(&other, 1, RIG_TUNNEL_PORT);
	struct xdp_terms own = terms_make(&usual, 1, RIG_TUNNEL_PORT);
	struct xdp_settings settings = kernel_xdp_settings(xdp);

	assert_true(terms_write(xdp, RIG_PEER, &terms) && terms_reconcile(xdp, &roster, &own));
	settings.service_bits = kernel_xdp_service_bits(xdp);
	kernel_xdp_set_settings(xdp, &settings);
	TABLE(RIG_PEER, RIG_PEER6);
	assert_sent(EXPECT(segment(TH_SYN), second_chance), segment(TH_SYN), &rig_ipv6, header);
	TABLE(RIG_SELF, RIG_PEER6);
	assert_sent(EXPECT(foreign, owner), foreign, &rig_ipv4, header);

	assert_true(terms_write(xdp, RIG_PEER, &(struct xdp_terms){ 0 }) &&
		    terms_reconcile(xdp, &roster, &own));
	EXPECT(foreign, other);
	TABLE(RIG_PEER);
	EXPECT(segment(TH_SYN), owner);
}

static void odd_headers_have_their_outcomes(void)
{
	struct frame tcp = frame_tcp(NOTHING, CLIENT_PORT, RIG_PORT, TH_ACK), packet;
	struct frame ssh = frame_tcp(NOTHING, CLIENT_PORT, 22, TH_ACK);

	packet = tcp;
	packet.bytes[12] = 6 << 4;
	EXPECT(to_service(packet, IPPROTO_TCP), malformed);
	packet.bytes[12] = 4 << 4;
	EXPECT(to_service(packet, IPPROTO_TCP), malformed);
	for (int is_service = 0; is_ipv4 && is_service <= 1; is_service++) {
		packet = to_service(frame_prepend(is_service ? tcp : ssh, "\1\1\1\0", 4),
				    IPPROTO_TCP);
		packet.bytes[0]++;
		expect(packet, is_service ? XDP_REASON_ip_options : XDP_REASON_other);
		packet = to_service(is_service ? tcp : ssh, IPPROTO_TCP);
		packet.bytes[6] = 0x20;
		expect(packet, is_service ? XDP_REASON_fragment : XDP_REASON_other);
		packet.bytes[7] = 1;
		EXPECT(packet, later_fragment);
	}
	for (int is_service = 0; !is_ipv4 && is_service <= 1; is_service++) {
		packet = frame_prepend(is_service ? tcp : ssh, (uint8_t[8]){ 6, 0, 0, 1 }, 8);
		expect(to_service(packet, IPPROTO_FRAGMENT),
		       is_service ? XDP_REASON_fragment : XDP_REASON_other);
		packet.bytes[2] = 1;
		EXPECT(to_service(packet, IPPROTO_FRAGMENT), later_fragment);
		packet = is_service ? tcp : ssh;
		for (int count = 1; count <= 5; count++) {
			uint8_t options[16] = { count > 1 ? IPPROTO_DSTOPTS : IPPROTO_TCP, 1 };

			packet = frame_prepend(packet, options, sizeof(options));
			expect(to_service(packet, IPPROTO_DSTOPTS),
			       is_service || count > 4 ? XDP_REASON_extension_header
						       : XDP_REASON_other);
		}
	}
}

static void require_root(void)
{
	if (xdp)
		return;
	if (getenv("CI"))
		fail_msg("needs root, and CI does not skip");
	print_message("needs root\n");
	skip();
}

static void in_every_form(void **state)
{
	require_root();
	for (int form = 0; form < 6; form++) {
		is_ipv4 = form < 3;
		family = is_ipv4 ? rig_ipv4 : rig_ipv6;
		tags = form % 3;
		((void (*)(void)) * state)();
	}
}

static void test_every_reason_has_a_fixture(void **state)
{
	(void)state;
	require_root();
	for (unsigned i = 0; i < XDP_REASON_COUNT; i++)
		if (!seen[i])
			fail_msg("no frame was counted as %s", reasons[i].name);
}

#define FIXTURE(function)                                                \
	{                                                                \
#function, in_every_form, NULL, NULL, (void *)(function) \
	}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FIXTURE(what_is_not_for_a_service_passes_untouched),
		FIXTURE(the_block_list_matches_prefixes),
		FIXTURE(syns_are_limited_by_source),
		FIXTURE(a_packet_goes_to_its_owner_over_either_family),
		FIXTURE(a_next_hop_may_have_a_vlan_and_another_interface),
		FIXTURE(a_node_keeps_what_it_has_a_socket_for),
		FIXTURE(the_last_ack_finds_a_half_open_connection_or_a_cookie),
		FIXTURE(second_chances_follow_the_packet_and_end),
		FIXTURE(an_owner_that_does_not_listen_hands_syns_on),
		FIXTURE(a_node_that_may_be_forgotten_keeps_new_connections),
		FIXTURE(an_unreachable_member_causes_no_reset),
		FIXTURE(the_tunnel_takes_only_members_packets_for_services),
		FIXTURE(the_sender_of_a_packet_that_does_not_fit_is_told),
		FIXTURE(a_steered_packet_that_was_damaged_is_dropped),
		FIXTURE(a_members_heartbeat_is_counted_with_its_state),
		FIXTURE(packets_go_only_to_members_that_have_their_service),
		FIXTURE(odd_headers_have_their_outcomes),
		cmocka_unit_test(test_every_reason_has_a_fixture),
	};
	int failures;

	if (xdp_rig_enter()) {
		xdp = xdp_rig_open(1, SYN_BURST);
		xdp_rig_block(xdp, "203.0.113.0", 25);
		xdp_rig_block(xdp, "2001:db8:bad::", 48);
	}
	failures = cmocka_run_group_tests(tests, NULL, NULL);
	if (xdp)
		xdp_rig_close(xdp);
	return failures;
}
